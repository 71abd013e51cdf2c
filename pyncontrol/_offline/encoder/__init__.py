"""The encoder's chart: its set-up, and its loss through the rollout."""
