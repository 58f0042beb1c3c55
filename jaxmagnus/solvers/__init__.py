"""The entry points, with their time grid, noise, ensembles and results."""
