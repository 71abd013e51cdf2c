"""Peaks, jumps and pulses that sampled points and time steps would miss."""
