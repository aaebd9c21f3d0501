"""Running a pass over the parts of a stack: on threads, on worker processes, or on a Dask cluster."""
