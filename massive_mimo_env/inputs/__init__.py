"""What users hand in: checks of values, size limits, files and array types."""
