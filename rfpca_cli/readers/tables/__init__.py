"""Tables of text. Each module builds on those before it:

records      from text to records, and from records to cells
cells        from a cell to its type and its number
dialect      which columns and rows hold readings, and which row has the names
table        the source, which reads rows of numbers
reader       from a file to the source
"""
