"""From paths to prepared items: finding files, one reader for each format, and the preparation that all share."""
