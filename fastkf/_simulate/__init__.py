"""Simulated samples: where particles start, their flights, and how planes read them out."""
