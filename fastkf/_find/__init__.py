"""Track finding, one event at a time. docs/finding.md has the method.

`event_loop` drives it: `measurements` and `density` prepare the hits, `space_points` and `triplets`
make seeds, `candidates` grows them with the filter of `following`, `branching` and `prediction`,
`ambiguity` chooses among those, `flight_direction` orients each track, and `ends` joins curls and
looks past the last hit.
"""
