"""The track fit, in the order of its steps: `hits`, `seed`, `passes`, `hypotheses`, `output`.

A block holds one track a lane, as a list of nodes: node 0 is the last hit, and each further node
is one cell closer to the first hit. Propagation runs that way, against the flight, so that the
momentum rises and a reference track can never stop short of its hits.
"""
