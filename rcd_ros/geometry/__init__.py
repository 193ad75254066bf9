"""Quaternions and poses: as scalars for kernels, and as columns for numpy."""
