"""Whole poses from solved rotations."""
