"""Scoring with model files of format 1.

Such a file stores none of the constants here, nor those of the functions of `detection` that this package calls. A
change to any of them would change the verdicts of released models. The files in tests/store/formats check that.
"""
