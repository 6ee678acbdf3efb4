"""The input's per-hit columns, each with the kind of quantity it holds."""

HIT_COLUMNS = {
    "hit_x": "length",
    "hit_y": "length",
    "hit_z": "length",
    "hit_u": "length",
    "hit_ex": "length",
    "hit_ey": "length",
    "hit_eu": "length",
    "hit_t": "time",
    "hit_layer": "index",
    "hit_view": "index",
    "hit_strip": "index",
}
