"""Choosing which of the files are read, and numbering their items."""
