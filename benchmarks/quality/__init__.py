"""Detection and false alarms."""
