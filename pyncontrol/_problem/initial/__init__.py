"""Initial values, from what a caller gives to checked numbers at points."""
