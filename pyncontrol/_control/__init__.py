"""Charts, which give θ from a state, and fields, which move the state."""
