"""Where a flagged item departs, and how a batch has changed. No score depends on this package."""
