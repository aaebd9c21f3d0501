"""A whole model, and its file. docs/model-file.md gives the layout, which every later release must still read."""
