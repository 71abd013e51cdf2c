"""Reduced models: the networks that stand for a solution."""
