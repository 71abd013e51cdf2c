"""Least squares, Levenberg–Marquardt and time stepping. Nothing here knows of PDEs or models."""
