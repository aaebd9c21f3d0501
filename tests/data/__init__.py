"""The data sets, the planted faults, and the protocols that make trials of them."""
