"""From tracks to the event: its vertex, its muon and the energy of its hadrons.

`events.py` decides, and names the columns. Where several tracks meet, `vertex_fit.py` fits the
point. In a calorimeter `muon_start.py` finds where the longest track was born, and `hadrons.py`
counts the hits around it. `muon.py` has the rule for which track is the muon.
"""
