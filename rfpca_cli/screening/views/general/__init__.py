"""Views of every kind of item."""
