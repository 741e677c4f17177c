"""Gradients of a cost, optimal controls, and the comparison of strategies."""
