"""Files of hits: which columns they have, and reading them in chunks."""
