"""The faults that no error estimate can show."""
