"""Building a whole model from a run's items, and widening one for `accept`. Start with `fit.py`."""
