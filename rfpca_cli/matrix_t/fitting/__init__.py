"""Fitting the matrix-t. Start with `pipeline.py`."""
