"""What a result is: its kind, its provenance, its assembly and its file."""
