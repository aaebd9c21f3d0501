"""One reader for each file format. `formats.py` has the table of them."""
