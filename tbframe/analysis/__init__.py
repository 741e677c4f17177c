"""R0, equilibria and bifurcations: a model with its clock stopped."""
