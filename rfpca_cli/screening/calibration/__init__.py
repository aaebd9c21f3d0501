"""From the views' statistics to a score."""
