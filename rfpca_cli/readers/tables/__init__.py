"""Tables of text. Each module builds on those before it:

text         the bytes, unpacked and in a known encoding
records      lines to records, and records to cells
cells        what one cell is
block        which columns hold readings, and which rows
header       which row has the names
dialect      all of that for one file
numbers      records to numbers
table        the source
long_format  rows of time, tag and value, as such a table
reader       from a file to the source
"""
