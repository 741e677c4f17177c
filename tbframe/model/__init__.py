"""Expressions, the immutable model, its checks and its file."""
