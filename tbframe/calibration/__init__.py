"""Fitting a model to data, and how far to trust the fit."""
