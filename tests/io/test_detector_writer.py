import json
import math
import shutil
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import DATA

from fastkf import (
    Detector,
    FieldMap,
    InputError,
    Material,
    Plane,
    Slab,
    UniformField,
    load_detector,
)
from fastkf._detector.description import arguments_of
from fastkf._detector.field.magnet import field_hash
from fastkf._io.detector_files.reader import PRESETS
from fastkf._io.detector_files.writer import write_detector


def assert_same(found, expected):
    assert found._describe() == expected._describe()
    assert field_hash(found.field) == field_hash(expected.field)


@pytest.mark.parametrize("name", [*PRESETS, DATA / "spectrometer.toml", DATA / "telescope.toml"])
def test_a_written_detector_is_short_and_loads_from_another_folder(name, tmp_path):
    detector = load_detector(name).aligned({1: (0.1, -0.2, 0, 0, 0, 0.01)})
    errors = {1: (0.0123456, math.nan, 0, 0, 0, math.inf)}
    path, *_ = write_detector(detector, tmp_path / "a" / "new.toml", errors=errors, comment="x\ny")
    text = path.read_text()
    assert text.startswith("# x\n# y\n")
    assert len(text.splitlines()) < 70
    assert tomllib.loads(text)["alignment_errors"]["1"][0] == 0.0123
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert_same(load_detector(tmp_path / "b" / "new.toml"), detector)


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        write_detector(load_detector("ical"), tmp_path / "mine.toml")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine.toml", "mine")]


def test_the_description_of_the_input_is_kept(tmp_path):
    table = {"length_unit": "cm", "copy": ["a*"], "columns": {"hit_x": 'pos "X"'}}
    write_detector(load_detector("mini-ical").replace(input=table), tmp_path / "new.toml")
    assert load_detector(tmp_path / "new.toml").input == table


@pytest.mark.parametrize(
    "name", ["\x1b[1m\x7f\0", "a\\b\r\u2028'\"", "鉛 🧲", "caf\udce9", "x" * 249, "~[a]: #=$"]
)
def test_any_text_survives_as_a_name(name, tmp_path):
    valid = name.encode(errors="backslashreplace").decode()
    stack = [Plane(sigma=1), Slab(Material(name, 7, 17, 286, 26, 0.46), 5, True), Plane(sigma=1)]
    field = FieldMap(np.ones((2, 2, 2, 3)), (0, 0, 0), (9, 9, 9))
    detector = Detector(stack, name=name, field=field, input={"columns": {"hit_x": name}})
    path, _ = write_detector(detector, tmp_path / f"{name.replace(chr(0), '')}.toml", comment=name)
    again = load_detector(path)
    assert again.name == again.slabs[0].material.name == again.input["columns"]["hit_x"] == valid
    assert field_hash(again.field) == field_hash(field)


MATERIALS = st.sampled_from(
    [
        "iron",
        *(Material(name, 7, 17, 286, 26, 0.46) for name in ("iron", "Iron", 'µ "metal"', "")),
        Material("iron", 8, 17, 286, 26, 0.46, (0.1, 3, 0, 3, 4, 0.1)),
    ]
)
SMALL = st.floats(-1, 1)
PLACE = {
    "centre": st.sampled_from([(0, 0), (1 / 3, -2)]),
    "size": st.sampled_from([None, 10, (math.inf, 5)]),
}
SLABS = st.builds(Slab, MATERIALS, st.floats(0.1, 9), st.booleans(), **PLACE)
PLANES = st.builds(
    Plane,
    st.sampled_from([(0, 90), 45]),
    st.sampled_from([None, 0.1]),
    st.sampled_from([0.1 / math.sqrt(12), 2]),
    st.sampled_from([None, -3]),
    st.tuples(SMALL, SMALL, st.just(0)),
    rotation=SMALL,
    tilt=st.tuples(SMALL, SMALL),
    offset_angles=st.tuples(SMALL, SMALL, SMALL),
    material=MATERIALS,
    thickness=st.floats(1, 2),
    **PLACE,
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(SLABS | PLANES, max_size=4),
    st.integers(1, 3),
    st.integers(2, 40),
    MATERIALS,
    st.sampled_from([None, (-math.inf, 3), (0, 1)]),
)
def test_any_detector_survives_a_file_and_a_description(
    tmp_path_factory, group, repeat, placed, surrounding, field_range
):
    planes = [Plane(sigma=1, z=-k * math.pi - 9, tile_pitch=3, tile_size=2) for k in range(placed)]
    detector = Detector(
        group * repeat + planes,
        z_start=1 / 7,
        name="a\n'b'",
        surrounding=surrounding,
        field=UniformField(0, 0.1 if field_range else 0, 0),
        field_range=field_range,
        momentum=3,
    )
    path, *_ = write_detector(detector, tmp_path_factory.mktemp("any") / "any.toml")
    assert_same(load_detector(path), detector)
    recorded = json.loads(json.dumps(detector._describe(), allow_nan=False))
    assert_same(Detector(**arguments_of(recorded), field=detector.field), detector)
