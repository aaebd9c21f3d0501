"""The history of unattended runs: its SQLite file, and what `rfpca history` makes of it."""
