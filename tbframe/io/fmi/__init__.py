"""FMI 2.0 units, written."""
