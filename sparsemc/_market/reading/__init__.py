"""Reading option chains as vendors publish them. `read` runs these stages in order.

==  ===============  ================================  ==========================================
    Module           Input and output                  What to add there
==  ===============  ================================  ==========================================
1   `_files.tables`  a source -> sheets                a file format
2   `header`         sheets -> a `Layout`              a way to find the table in a sheet
    `names`          a column's title -> its roles     a vendor's name for a column
    `columns`        titles, cells -> columns by role  a role that is known by its cells
    `sides`          columns by role -> quotes a row   an arrangement of calls and puts
3   `calendar`       a layout -> a `Calendar`          a way to write an expiry
    `titles`         a layout -> its date and spot     a fact that stands above the header
4   `records`        rows -> a record for each quote   a check on a single quote
    `symbols`        a cell -> a `Symbol`              a form of contract symbol
5   `selection`      records -> those of one chain     a rule on underlyings, days or contracts
6   `option_types`   records -> each a call or a put   a way to tell calls from puts
7   `repeats`        records -> one for each option    a rule on repeated quotes
8   `units`          records -> the unit of prices     a convention for prices or strikes
9   `exercise`       records -> American or not        a sign of early exercise
10  `drafts`         records -> drafts -> slices       a conversion that needs the forward
    `carry`          drafts -> forwards and discounts  a source of either
==  ===============  ================================  ==========================================

Every stage may consult the user's `Options`, and writes what it infers or leaves out in the
`Ledger`. What is ambiguous is refused, with a message that names the option that settles it.
"""
