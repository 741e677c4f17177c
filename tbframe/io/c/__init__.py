"""A model as C99 source."""
