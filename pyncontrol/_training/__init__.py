"""Learning the control field."""
