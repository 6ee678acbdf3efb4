"""The fit's output files, written and read."""
