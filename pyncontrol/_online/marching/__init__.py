"""Solving with no training: the steppers, and the policy that repeats a march."""
