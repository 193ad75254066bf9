"""Lower bounds on the cost, and ways out of a local minimum."""
