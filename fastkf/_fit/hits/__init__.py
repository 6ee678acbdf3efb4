"""Preparing hits: matching them to planes, ordering, selecting, and packing them into lanes."""
