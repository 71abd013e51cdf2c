"""From an initial value to a solution: by a trained operator, or by marching."""
