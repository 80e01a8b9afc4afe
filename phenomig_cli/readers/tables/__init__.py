"""Tables as people and programs save them: CSV, TSV, plain text and XLSX, perhaps compressed.

`rows` cuts any of them into cells. `columns` reads named columns from those, and `values` a block
of numbers with no names. Everything here raises ValueError with the cause and the fix.
"""
