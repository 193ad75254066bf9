"""The growing graph, its budgeted update, and its saved state."""
