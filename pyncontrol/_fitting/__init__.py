"""Least-squares fits of the model: its head, all of it, or a trunk for a whole family."""
