"""The error estimate, and the rates at which errors grow."""
