"""A field on all of θ, as in the paper."""
