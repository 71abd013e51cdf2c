"""Equations and initial values as text, and their evaluation on tensors."""
