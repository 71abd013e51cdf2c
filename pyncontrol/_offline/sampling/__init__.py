"""Sample sets: generating them in bulk, and reading them back."""
