"""R0, equilibria and bifurcations: a model with its rates held as they are at one time."""
