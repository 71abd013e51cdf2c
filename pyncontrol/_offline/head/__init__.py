"""The linear head: its anchor, its POD basis and its warm start."""
