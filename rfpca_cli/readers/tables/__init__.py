"""Tables of text. Each module builds on those before it:

records      from text to records, and from records to cells
cells        from a cell to its type and its number
header       which columns and rows hold readings, and which row has the names
dialect      all of that for one file
table        the source, which reads rows of numbers
long_format  rows of time, tag and value, as a table with a column for each tag
reader       from a file to the source
"""
