"""A problem: its family, its boundary data, and its initial values."""
