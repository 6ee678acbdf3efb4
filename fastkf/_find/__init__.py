"""Track finding: measurements in, candidates out, an event at a time. See docs/method.md.

`event_loop` drives it, and `hit_index` sorts the hits. `seeding` starts a combinatorial Kalman
filter from each free hit, and `candidates` runs its passes. In a pass, `following` goes from plane
to plane, `choices` lists what each branch may do, `gating` scores that, and `forking` keeps the
best. `stepping` and `branches` are the filter itself, with a branch to a lane. `selection` chooses
among the candidates, `flight_direction` orients each track, and `ends` looks past its last hit.
"""
