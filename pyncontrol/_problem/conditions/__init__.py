"""Boundary conditions: the model that meets them, and their data."""
