"""The Monte Carlo's ends: where particles start, and how planes read them out."""
