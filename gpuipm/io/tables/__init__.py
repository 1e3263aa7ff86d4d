"""Tables as spreadsheets and programs save them. May import the rest of `io`.

`delimited` and `workbook` turn a file into rows of cells. `layout` tells headings and labels from
data, and `numbers` converts the data.
"""
