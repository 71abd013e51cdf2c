"""How a user states a problem: its data, its family and its boundary values."""
