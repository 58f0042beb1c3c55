"""Updates of a state by a measured record."""
