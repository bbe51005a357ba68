"""Purifiers, and the solvers that make them."""
