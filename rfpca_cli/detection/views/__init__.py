"""The views. Each looks at an item in one way, and `ensemble.py` lists them."""
