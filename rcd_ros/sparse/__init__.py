"""Elimination orders and sparse Cholesky factors."""
