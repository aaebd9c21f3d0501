"""Video through PyAV. Each frame is an item, in the order in which it is shown."""
