"""The algorithms of the RCD paper as it states them, for comparison."""
