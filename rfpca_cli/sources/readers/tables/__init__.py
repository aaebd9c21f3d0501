"""CSV and TSV files, whose rows are time and whose columns are sensors."""
