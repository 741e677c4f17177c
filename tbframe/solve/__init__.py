"""From a model and a caller's values to runs. `Problem` is the way in."""
