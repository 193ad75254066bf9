"""Sweeps, refinement, and the schedule that joins them."""
