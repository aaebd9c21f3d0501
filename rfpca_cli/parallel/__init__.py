"""Running a pass over the parts of a stack: on threads, or on a Dask cluster."""
