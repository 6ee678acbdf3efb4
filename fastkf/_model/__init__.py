"""Plain validated objects that describe a detector, and their flat arrays."""
