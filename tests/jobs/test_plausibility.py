"""What a job says of hits that fit without failing, but probably wrongly."""

from collections import Counter

import awkward as ak
import numpy as np
import pytest
from hit_files import sample, write_ttree
from tracks import DATA

import fastkf
from fastkf._io.hits.batches import Batch
from fastkf._jobs.plausibility import gather_events, input_warnings

HITS = sample(150)


def warnings(tmp_path, hits, fitter=None, **options):
    source = hits if not isinstance(hits, dict) else write_ttree(tmp_path / "in", hits, step=20)
    return (
        fastkf.fit_files(source, tmp_path / "o.root", fitter, overwrite=True, **options)
        .files[0]
        .warnings
    )


@pytest.mark.parametrize(("name", "detector"), [("mixed", "ical"), ("minos_like", "minos-like")])
def test_sound_samples_get_no_warning(tmp_path, name, detector):
    assert warnings(tmp_path, DATA / f"{name}.root", fastkf.Fitter(detector)) == ()


@pytest.mark.parametrize("is_half", [False, True])
def test_a_whole_map_may_lie_between_two_planes(tmp_path, is_half):
    detector = fastkf.load_detector(DATA / "spectrometer_format1.toml")
    field = detector.field
    if is_half:
        strongest = np.abs(field.values).max(axis=(0, 1, 3)).argmax()
        field = fastkf.FieldMap(field.values[:, :, : strongest + 1], field.origin, field.spacing)
    said = warnings(tmp_path, DATA / "spectrometer.root", fastkf.Fitter(detector, field_map=field))
    assert ("outside the field map" in str(said)) == is_half


@pytest.mark.parametrize("axis", range(3))
def test_hits_beyond_half_a_map_are_reported_whatever_the_chunks(tmp_path, axis):
    middle = float(np.median(ak.ravel(HITS[f"hit_{'xyz'[axis]}"])))
    origin = np.where(np.arange(3) == axis, middle, -5e4)
    fitter = fastkf.Fitter(
        field_map=fastkf.FieldMap(np.tile([0, 1.5, 0], (2, 2, 2, 1)), origin, [1e5] * 3)
    )
    said = warnings(tmp_path, HITS, fitter)
    assert "of the hits lie outside the field map" in said[0]
    assert 30 < int(said[0].partition("%")[0]) < 70
    assert f"{'xyz'[axis]} = {middle:g} to" in said[0]
    assert warnings(tmp_path, HITS, fitter, chunk_mb=0.01) == said


@pytest.mark.parametrize(("axis", "turned"), [("x", "zxy"), ("y", "yzx")])
def test_tracks_along_another_axis_are_refused_with_the_options_that_turn_them(
    tmp_path, axis, turned
):
    hits = {name: HITS[f"hit_{source}"] for name, source in zip("xyz", turned, strict=True)}
    with pytest.raises(fastkf.InputError, match=f"seem to run along {axis}") as refusal:
        warnings(tmp_path, hits)
    columns = dict(
        word.split("=") for word in str(refusal.value).split() if word.startswith("hit_")
    )
    (found,) = fastkf.read_hits(tmp_path / "in", columns=columns)
    assert all(found[name].tolist() == HITS[name].tolist() for name in columns)


def test_with_planes_given_by_number_another_axis_is_a_warning(tmp_path):
    hits = sample(30, extra=["hit_layer"])
    turned = {"x": hits["hit_z"], "y": hits["hit_x"] / 10, "layer": hits["hit_layer"]}
    assert "seem to run along x" in warnings(tmp_path, turned)[0]


@pytest.mark.parametrize(
    ("spoil", "status", "advice"),
    [
        (lambda name, column: column[:, :2], "TOO_FEW_HITS", "too few planes"),
        (lambda name, column: column[:, :0], "EMPTY", "the right tree"),
        (lambda name, column: column * np.nan if name == "hit_y" else column, "NON_FINITE", "NaN"),
    ],
)
def test_a_job_that_fits_almost_nothing_names_the_status(tmp_path, spoil, status, advice):
    hits = {name: HITS[name] for name in ("hit_x", "hit_y", "hit_z")}
    mixed = {n: ak.concatenate([c[:3], spoil(n, c[3:])]) for n, c in hits.items()}
    (said,) = warnings(tmp_path, mixed)
    assert f"only 3 of 150 tracks are fitted, and 98% have the status {status}" in said
    assert advice in said


@pytest.mark.parametrize(("planes", "advice"), [(4, "--min-planes"), (5, "Are the units")])
def test_events_without_tracks_are_explained_by_their_planes(planes, advice):
    fitter, events = fastkf.Fitter("mini-ical", find=True), 100
    layers = np.tile(np.arange(planes).repeat(2), events)
    hits = {
        "hit_layer": layers,
        "hit_view": np.arange(len(layers)) % 2,
        "hit_strip": 0 * layers + 9,
    }
    batch = Batch(hits, np.arange(events + 1) * 2 * planes, {}, {})
    evidence = gather_events(batch, np.zeros(events, int), fitter)
    (said,) = input_warnings(evidence, Counter(), fitter)
    assert said.startswith("100% of the events have no track")
    assert advice in said
    assert ("units" in said) == (planes == 5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_wild_numbers_raise_no_numpy_warning(tmp_path):
    hits = {
        name: ak.values_astype(HITS[name], np.float64) / 10 for name in ("hit_x", "hit_y", "hit_z")
    }
    wild = np.resize([1.0, 1.0, 1e305, np.inf, -1e305], 150)
    hits |= {"hit_x": hits["hit_x"] + 1e3 * (wild - 1), "hit_t": hits["hit_z"] * 0 + wild * 1e3}
    source = write_ttree(tmp_path / "in", hits)
    job = fastkf.fit_files(source, tmp_path / "o.root", length_unit="cm", time_unit="s")
    assert job.statuses["OK"] == 60


@pytest.mark.parametrize(("cluster_size", "is_warned"), [(1, False), (2, True)])
def test_points_that_are_unclustered_pixels_get_a_warning(cluster_size, is_warned):
    detector = fastkf.Detector([fastkf.Plane(z=20 * k, pitch=0.03, size=30) for k in range(1, 7)])
    options = {"cluster_size": cluster_size, "random_hits": 6, "tracks": 3, "vertex": (0, 0, 0)}
    raw = fastkf.simulate(50, detector, raw="pixels", threads=1, **options)
    layer, x, y = (ak.flatten(raw[f"hit_{name}"]).to_numpy() for name in ("layer", "column", "row"))
    hits = {"hit_layer": layer, "hit_x": 0.03 * x, "hit_y": 0.03 * y}
    events = Batch(hits, np.cumsum([0, *raw.nhit]), {}, {})
    fitter = fastkf.Fitter(detector, find=True)
    said = "".join(input_warnings(gather_events(events, np.ones(50), fitter), Counter(), fitter))
    assert ("before they are clustered" in said) == is_warned


def test_the_hits_that_a_search_ignores_are_counted():
    detector = fastkf.Detector(
        [fastkf.Plane(0, z=z, sigma=1, drift="flat") for z in range(0, 50, 9)]
    )
    hits = {
        "hit_u": np.arange(4.0),
        "hit_z": np.r_[0, 0, 9, 4.0],
        "hit_drift": np.r_[-1, -2, 3, 3.0],
    }
    fitter, events = fastkf.Fitter(detector, find=True), Batch(hits, np.array([0, 4]), {}, {})
    said = list(input_warnings(gather_events(events, np.ones(1), fitter), Counter(), fitter))
    assert len(said) == 2
    assert "1 hit on no plane" in said[0]
    assert "2 hits with a negative drift distance" in said[1]
