"""Rotation averaging on arrays: sweeps, refinement, factorisation, certificates and escapes."""
