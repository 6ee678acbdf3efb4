"""The track fit. `driver.py` takes tracks through `prepare`, `seed`, `core` and `output`.

A block holds one track a lane, as a list of nodes: node 0 is the last hit, and each further node
is one cell closer to the first hit. Propagation runs that way, against the flight, so that the
momentum rises and a reference track can never stop short of its hits.
"""
