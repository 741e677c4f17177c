"""One module for each method of integration, built from `ext/solvers/`."""
