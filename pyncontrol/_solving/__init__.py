"""From an initial value to a solution: by a trained control field, or by marching."""
