"""What a run leaves behind: the table, the model file, projections and the report. Each is written atomically."""
