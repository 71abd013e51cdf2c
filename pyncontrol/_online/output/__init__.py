"""Figures and files of a solution's values."""
