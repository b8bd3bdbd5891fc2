"""Files as people save them: text, tables, numbers and dates.

`tables.read_sheets` turns a path or a data frame into sheets of cells (`cells`), through `text`
and `delimited` for CSV, `workbook` for xlsx, `json_tables`, `parquet`, and `archives` for gzip and
zip. `numbers` and `dates` interpret the cells.
`points` reads a measure from a sheet, and `write` writes CSV.
"""
