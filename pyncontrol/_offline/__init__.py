"""Training an operator, and sample sets to train from."""
