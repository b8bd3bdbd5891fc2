"""Reading option chains as vendors publish them. `one_file` runs stages 2 to 4 on each
file, and `chain` runs the others on all the files together.

==  =================  ================================  ========================================
    Module             Input and output                  What to add there
==  =================  ================================  ========================================
1   `_files.tables`    a source -> sheets                a file format
2   `header`           sheets -> a `Layout`              a way to find the table in a sheet
    `two_rows`         two rows -> titles                a kind of grouped header
    `grids`            a grid -> a table                 a way to write a grid's edge
    `names`            a column's title -> its roles     a vendor's name for a column
    `columns`          titles, cells -> columns by role  a role that is known by its cells
    `sides`            columns by role -> quotes a row   an arrangement of calls and puts
3   `calendar`         a layout -> a `Calendar`          a way to write an expiry
    `titles`           a layout -> its date and spot     a fact that stands above the header
    `headings`         rows -> rows with their headings  a fact that stands between rows
    `file_names`       a name -> expiry, date, ticker    a vendor's way to name files
4   `records`          rows -> a record for each quote   a check on a single quote
    `symbols`          a cell -> a `Symbol`              a form of contract symbol
5   `selection`        records -> those of one chain     a rule on underlyings, days or contracts
    `families`         a root -> its underlying          an index
6   `volatility`       records -> volatilities or not    a sign of implied volatilities
    `option_types`     records -> each a call or a put   a way to tell calls from puts
7   `repeats`          records -> one for each option    a rule on repeated quotes
8   `units`            records -> the unit of prices     a convention for prices or strikes
9   `drafts`           records -> drafts -> slices       a conversion that needs the forward
    `exercise`         drafts -> American or not         a sign of early exercise
    `carry`            drafts -> forwards and discounts  a source of either
    `european`         American quotes -> European       a bound on the value of early exercise
10  `plausibility`     slices -> signs of a misread      a property of every true chain
==  =================  ================================  ========================================

Every stage may consult the user's `Options`, and writes what it infers or leaves out in the
`Ledger`. What is ambiguous is refused, with a message that names the option that settles it.
"""
