"""Tells false loop closures from true ones."""
