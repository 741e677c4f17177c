"""Arguments to flat arrays, and flat arrays to labelled results."""
