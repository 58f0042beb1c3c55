"""The loops that drive methods: grids, step control, noise, ensembles and sharding."""
