"""From measurements to nodes: ordering a track's hits, selecting them, and packing them."""
