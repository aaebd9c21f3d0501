"""The normal items, and the search for an item's neighbours among them."""
