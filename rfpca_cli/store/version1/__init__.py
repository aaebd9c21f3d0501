"""Scores model files of format 1, and does nothing else.

This package is frozen. A format 1 file does not store the constants here, so a change to any of them would change the
verdicts of released models. The files in tests/model_file/formats check that. New work belongs in the package above.
"""
