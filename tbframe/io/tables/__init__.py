"""Surveillance tables in CSV, TSV and xlsx, and their calendar."""
