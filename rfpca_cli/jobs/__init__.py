"""Whole jobs, from inputs to results. The command line and the Python API are both thin layers over these."""
