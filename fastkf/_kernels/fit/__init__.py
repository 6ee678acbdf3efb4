"""The track fit: survey the hits, pack tracks into blocks, seed, refine, and write out.

A block holds one track a lane, as a list of nodes: node 0 is the last hit, and each further node
is one cell closer to the first hit. Tracing runs that way, against the flight, so that the
momentum rises and a reference trajectory can never stop short of its hits.
"""
