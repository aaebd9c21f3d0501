"""Items with missing cells."""
