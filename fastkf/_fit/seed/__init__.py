"""The first reference track, from the hits alone."""
