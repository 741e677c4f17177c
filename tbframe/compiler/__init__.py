"""A model to a straight-line program, its derivatives, and native code."""
