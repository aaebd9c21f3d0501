"""Judging a run as a whole from its scores: the counts, the verdict, and the warnings."""
