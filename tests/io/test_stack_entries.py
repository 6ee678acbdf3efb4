"""Format 2: entries placed by their z, their copies, and the errors that name them."""

import contextlib
import hashlib
import json
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import DATA

from fastkf import Detector, Fitter, InputError, Plane, Slab, load_detector
from fastkf._detector.layers import material_layers
from fastkf._detector.surface_tables import surface_tables

KINDS = """
[planes.p]
sigma = 1
[planes.sensor]
sigma = 1
size = 100
material = "silicon"
thickness = 2
[slabs.plate]
material = "iron"
thickness = 10
"""
ENDS = '{ plane = "p", z = [-1000, 1000] }'
FIELD = "[field]\nuniform = [0, 1, 0]\n"


@pytest.fixture
def load(tmp_path):
    def load(stack, top="", tables=""):
        path = tmp_path / "mine.toml"
        path.write_text(f"format = 2\n{top}\nstack = [{stack}]\n{KINDS}{tables}")
        return load_detector(path)

    return load


@pytest.mark.parametrize(
    ("stack", "z"),
    [
        ('{ plane = "p", z = [30, 10, 20] }', [10, 20, 30]),
        ('{ plane = "p", z = [0, 100], repeat = 2, step = 7 }', [0, 7, 100, 107]),
        ('{ plane = "p", z = 0, repeat = 3, step = -5 }', [-10, -5, 0]),
        ('{ plane = "sensor", repeat = 3 }', [1, 3, 5]),
        ('{ plane = "sensor", repeat = 3, step = 10 }', [1, 11, 21]),
        ('{ plane = "sensor", z = 50, repeat = 2 }', [50, 52]),
        ('{ plane = "p" }, { slab = "plate", z = 50 }, { plane = "p" }', [0, 55]),
        ('{ z = 8, repeat = 2, layers = [{ slab = "plate" }, { plane = "p" }] }', [18, 28]),
        (
            '{ z = 8, repeat = 2, step = 30, layers = [{ slab = "plate" }, { plane = "p" }] }',
            [18, 48],
        ),
        (
            "{ z = [0, 500], layers = [{ z = 100, repeat = 2, step = 20, layers = ["
            '{ plane = "p", z = [-1, 1] }] }] }',
            [99, 101, 119, 121, 599, 601, 619, 621],
        ),
    ],
)
def test_entries_lie_where_they_are_put(load, stack, z):
    assert load(stack).plane_z.tolist() == z


def test_an_entry_overrides_its_kind_and_a_group_moves_its_entries(load):
    modules = '{ plane = "sensor", z = 5, centre = [[-50, 0], [50, 0]], sigma = 3 }'
    detector = load(f"{{ z = 100, center = [0, 7], layers = [{modules}] }}")
    common = {"sigma": 3, "z": 105, "size": 100, "material": "silicon", "thickness": 2}
    assert detector.planes == (Plane(centre=(-50, 7), **common), Plane(centre=(50, 7), **common))


@pytest.mark.parametrize(
    ("slab", "top", "expected"),
    [
        ('{ slab = "plate" }', "", (-math.inf, math.inf)),
        ('{ slab = "plate", magnetised = true }', "", None),
        ('{ slab = "plate", magnetised = true }', "field_range = [-inf, 5]", (-math.inf, 5)),
    ],
)
def test_the_field_acts_in_magnetised_slabs_or_else_everywhere(load, slab, top, expected):
    assert load(f"{slab}, {ENDS}", top, FIELD).field_range == expected


@pytest.mark.parametrize(
    ("stack", "tables", "message"),
    [
        (
            '{ slab = "plate", z = 0, repeat = 3, step = 20 }, '
            '{ material = "lead", thickness = 4, z = 46 }',
            "",
            "the iron slab from z = 35 to 45 (stack entry 1 (plate), copy 3) overlaps "
            "the lead slab from z = 44 to 48 (stack entry 2)",
        ),
        (
            '{ slab = "plate", z = 0 }, { layers = [{ plane = "sensor" }], z = 4 }',
            "",
            "overlaps the silicon sensor from z = 4 to 6 (stack entry 2.1 (sensor))",
        ),
        ('{ plane = "sensor", tilt = [90, 0] }', "", "stack entry 1 (sensor) is nearly edge-on"),
        ('{ plane = "p" }', "[alignment]\n1 = [0, 0, 0, 0, 85, 0]", "tilted by 85 degrees"),
        (
            '{ plane = "p", z = 0, size = 10, centre = [[0, 0], [9, 9]] }',
            "",
            "They are stack entry 1 (p), copy 1 and stack entry 1 (p), copy 2",
        ),
        (
            '{ plane = "sensor", z = 0, tilt = [0, 30] }, { plane = "sensor", z = 10 }',
            "",
            "stack entry 1 (sensor) and stack entry 2 (sensor) cut each other",
        ),
        ('{ plane = "p", tile_pitch = 5 }', "", "entry 1 (p): a tiled plane needs both"),
        ('{ plane = "p", tile_pitch = 5, tile_size = 6 }', "", "tiles overlap"),
        ('{ plane = "p", thickness = 5 }', "", "both a material and a thickness"),
        ('{ plane = "p", size = [0, 1] }', "", "size must be above zero"),
        ('{ plane = "p", step = 5 }', "", "a step needs a repeat"),
        ('{ plane = "p", z = [] }', "", "z must be a finite number"),
        ('{ plane = "p", z = 2e9 }', "", "stack entry 1 (p) reaches 2e+09 mm"),
        ('{ slab = "plate", tilt = [1, 0] }', "", "key in stack entry 1, a slab: 'tilt'"),
        ('{ slab = "plat" }', "", "Did you mean 'plate'"),
        ('{ slab = "plate", magnetised = false }', FIELD, "Say where it acts with field_range"),
        ('{ slab = "plate" }', "[alignment_errors]\n2 = [1, 1, 1]", "no plane 2"),
        ('{ slab = "plate" }', "[alignment]\n1 = [0, 0, 1]\n01 = [0, 0, 2]", "a plane twice"),
    ],
)
def test_a_mistake_names_its_entries(load, stack, tables, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(f"{stack}, {ENDS}", "", tables)


@pytest.mark.parametrize(
    "text",
    [
        'stack = [{ plane = "p", z = 3 }]\nplanes.p.sigma = 1',
        "stack = []\nplanes.p = { sigma = 1, size = 3 }",
        'stack = []\nsurrounding = "air"',
    ],
)
def test_a_new_key_in_an_old_file_asks_for_format_2(tmp_path, text):
    (tmp_path / "old.toml").write_text(text)
    with pytest.raises(InputError, match="needs format = 2"):
        load_detector(tmp_path / "old.toml")


def test_a_file_of_format_1_keeps_its_meaning():
    """The digest is that of the settings which the last release with only format 1 recorded."""
    detector = load_detector(DATA / "spectrometer_format1.toml")
    recorded = json.dumps(Fitter(detector).settings()["detector"]).encode()
    assert hashlib.sha256(recorded).hexdigest()[:16] == "8a4eb631e5fdfb6d"
    edges, layers = material_layers(detector)
    assert (edges[1], edges[-2]) == (0, 4300.15)
    assert layers[0] == layers[-1] == (Slab("vacuum", 1).material, False, ())
    assert [layer[:2] for layer in layers[1:-1]] == [
        (slab.material, slab.magnetised) for slab in detector.slabs
    ]


def test_the_spectrometer_has_the_same_material_on_its_axis_in_both_formats():
    def silicon_and_iron(detector):
        edges, layers = material_layers(detector)
        filling = [(layer.insets or [layer])[0].material.name for layer in layers]
        return [np.diff(edges)[np.equal(filling, name)].sum() for name in ("silicon", "iron")]

    old, new = (load_detector(DATA / f"spectrometer{end}.toml") for end in ("_format1", ""))
    np.testing.assert_array_equal(new.plane_z, old.plane_z)
    assert [plane.angles for plane in new.planes] == [plane.angles for plane in old.planes]
    tilt = 0.3 / math.cos(math.radians(10)) - 0.3
    np.testing.assert_allclose(silicon_and_iron(new), np.add(silicon_and_iron(old), [tilt, 0]))


def test_the_tiled_ical_is_ical_but_for_its_tiles():
    plain, tiled = load_detector("ical"), load_detector("ical-tiled")
    chamber = Plane(pitch=19.6, tile_pitch=2000, tile_size=1840)
    stack = [chamber if isinstance(item, Plane) else item for item in plain.stack]
    expected = plain.replace(stack=stack, name="ical-tiled")
    assert Fitter(tiled).settings() == Fitter(expected).settings()


WHOLE = """format = 2
name = "whole"
z_start = -5
efficiency = 0.9
z_tolerance = 2
x_range = [-100, 100]
surrounding = "air"
field_range = [0, 90]
stack = [
    { repeat = 3, step = 30, z = 0, centre = [0, 1], layers = [{ plane = "p", z = 20 }] },
    { material = "steel", thickness = 5, magnetised = true, size = 80 },
]
[planes.p]
angles = [0, 90]
pitch = 1
sigma = 0.3
tilt = [0, 5]
rotation = 3
size = [50, 50]
tile_pitch = 10
tile_size = 9
material = "silicon"
thickness = 0.3
[materials.steel]
density = 7.85
radiation_length = 17.6
mean_excitation = 286
z = 26
z_over_a = 0.466
[field]
map = "map.txt"
names = ["a"]
scale = 1
nodes = "centres"
length_unit = "mm"
offset = [0, 0]
repeat = [1, 1]
[fit]
momentum = 4
direction = "up"
[alignment]
1 = [0, 0, 1]
[alignment_errors]
1 = [0, 0, 1]
"""
VALUES = [found.span(1) for found in re.finditer(r'= (\[[^\]{\n]*\]|"[^"]*"|[-\w.]+)', WHOLE)]
ODD = (
    *("0", "-1", "1e-200", "1e308", "1e29", "inf", "nan", "true", "2024-05-01", '""', '"\\u0000"'),
    *("[]", "[[]]", "[1]", "[1, 2]", "[inf, nan]", '["a", 1]', "{}", "{ a = 1 }"),
    *("9" * 400, "9" * 5000, "0x" + "f" * 5000, "[" * 600 + "]" * 600),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    (folder / "map.txt").write_text("0 0 1 0\n0 1 1 0\n1 0 1 0\n1 1 1 0\n")
    (folder / "whole.toml").write_text(WHOLE)
    assert isinstance(load_detector(folder / "whole.toml"), Detector)
    return folder


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from(VALUES), st.sampled_from(ODD))
def test_any_odd_value_gives_an_input_error_or_a_sound_detector(folder, span, odd):
    (folder / "odd.toml").write_text(WHOLE[: span[0]] + odd + WHOLE[span[1] :])
    with contextlib.suppress(InputError):
        detector = load_detector(folder / "odd.toml")
        json.dumps(detector._describe(), allow_nan=False)
        assert (np.diff(material_layers(detector).edges) > 0).all()
        assert np.isfinite(surface_tables(detector).surfaces.tolist()).all()
