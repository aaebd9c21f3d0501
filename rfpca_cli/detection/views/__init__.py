"""The views. Each looks at an item in one way, and `registry.py` lists them."""
