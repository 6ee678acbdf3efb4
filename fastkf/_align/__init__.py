"""Alignment from tracks: the sums of one pass, the free parameters, their solution, the loop."""
