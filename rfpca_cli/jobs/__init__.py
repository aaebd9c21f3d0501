"""Whole jobs, from inputs to results. They wire the lower packages together, for the command line and the API."""
