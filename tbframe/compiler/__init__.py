"""Turns a model into a graph of operations, its derivatives, and native code."""
