"""Integration schemes. Those that serve several kinds of equation are at this level."""
