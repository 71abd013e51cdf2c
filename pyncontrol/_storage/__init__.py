"""Tensors, JSON and tables of numbers, to and from files."""
