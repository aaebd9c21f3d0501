"""From items as their files store them to the matrices that are modelled. Start with `preparation.py`."""
