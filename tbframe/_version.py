__version__ = "0.1.0"
RESULT_FORMAT = 1
NUMERICS = 1
"""Raise it with any change to the bits of a simulation, which `make same-bits` shows.

A sweep keeps saved parts, and takes a worker's, only if they were computed with the same one.
"""
