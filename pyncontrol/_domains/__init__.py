"""Where a PDE is posed, and the measures that give means over it."""
