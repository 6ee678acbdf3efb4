"""Planes under test take no part in a track, which meets them with the smoother's precision."""

import awkward as ak
import numpy as np
import pytest
from misalignments import BEAM, TELESCOPE
from tracks import core_width

import fastkf
from fastkf import Detector, Fitter, Flag, InputError, Plane
from fastkf._cli import main
from fastkf._report.quality_page import make_report

MOVED = TELESCOPE.aligned({3: (0.3, -0.2, 1, 0, 0, 0.5), 7: (0.1, 0, 0, 0, 0, -0.4)})


@pytest.fixture(scope="module")
def hits():
    return fastkf.simulate(1000, MOVED, hit_truth=True, threads=1, **BEAM)


def test_the_residual_is_the_smoothers_unbiased_one(hits):
    smoothed = fastkf.fit(hits, MOVED, smooth=True)
    for plane in 0, 3, 7:
        tested = fastkf.fit(hits, MOVED, dut=plane)
        for name in "residual_u", "residual_v":
            error = smoothed[f"{name}_error"][:, plane].to_numpy()
            off = tested[f"dut_{name}"][:, 0] - smoothed[name][:, plane].to_numpy()
            assert np.quantile(abs(off) / error, 0.99) < 0.1
            # The scattering follows the momentum, which is fitted with one hit less.
            assert np.median(abs(tested[f"dut_{name}_error"][:, 0] / error - 1)) < 0.03


def test_the_hits_of_such_planes_change_no_track(hits):
    wild = ak.where(hits.hit_layer == 3, np.nan, hits.hit_x + 5 * (hits.hit_layer == 7))
    tracks = fastkf.fit(ak.with_field(hits, wild, "hit_x"), MOVED, dut=[7, 3], smooth=True)
    others = (hits.hit_layer != 3) & (hits.hit_layer != 7)
    without = fastkf.fit(hits[["hit_x", "hit_y", "hit_z"]][others], MOVED, smooth=True)
    for name in "status", "x", "qop", "chi2", "ndf", "nhit", "last_z":
        assert tracks[name] == pytest.approx(without[name])
    assert not tracks["holes"].any()
    assert np.isnan(tracks["smooth_x"][:, 3].to_numpy()).all()
    assert np.isnan(tracks["dut_residual_u"][:, 1]).all()
    assert np.median(tracks["dut_residual_u"][:, 0]) == pytest.approx(5, abs=0.02)
    for i, plane in enumerate((7, 3)):
        for axis in "xy":
            off = tracks[f"dut_{axis}"][:, i] - hits[f"hit_true_{axis}"][:, plane].to_numpy()
            assert core_width(off / tracks[f"dut_{axis}_error"][:, i]) == pytest.approx(1, abs=0.1)
    assert "dut_x_1" in tracks.to_pandas()


def test_a_place_is_live_inside_the_plane_and_off_its_masks(hits):
    keys = {"size": 60, "pitch": 4, "masked_pixels": [(0, -1)], "masked_strips": [(1, 2)]}
    tracks = fastkf.fit(hits, TELESCOPE._with_planes({1: keys}), dut=1)
    x, y = tracks["dut_x"][:, 0], tracks["dut_y"][:, 0]
    masked = ((x // 4 == 0) & (y // 4 == -1)) | (y // 4 == 2)
    inside = np.maximum(abs(x), abs(y)) < 30
    assert masked.any()
    assert not inside.all()
    assert (tracks["dut_live"][:, 0] == inside & ~masked).all()


def test_the_last_planes_under_test_show_no_stop():
    muons = fastkf.simulate(50, "mini-ical", p=3, cos_theta=-0.99, vertex=(0, 0, 990), raw=True)
    tracks = fastkf.fit(muons, "mini-ical", dut=[0, 1, 2, 3], find=True)
    assert tracks.size == 50
    assert not (tracks["flags"] & Flag.STOPPED).any()
    assert np.isfinite(tracks["dut_residual_v"][:, 3]).all()


@pytest.mark.parametrize("suffix", ["root", "parquet"])
def test_the_report_gives_an_rpcs_efficiency(tmp_path, suffix):
    source, fits = str(tmp_path / "cosmics.root"), str(tmp_path / f"fits.{suffix}")
    gun = "-n 1000 --raw --efficiency 0.9 --p 2 10 --cos-theta -1 -0.9 --vertex-z 990"
    assert main(["simulate", "-o", source, "--detector", "mini-ical", *gun.split()]) == 0
    assert main(["fit", source, "-o", fits, "--detector", "mini-ical", "--find", "--dut", "4"]) == 0
    assert fastkf.read_tracks(fits)["dut_x"].shape[1:] == (1,)
    found = make_report(fits, tmp_path).figures["dut"][4]
    assert found["efficiency_error"] == pytest.approx((0.09 / found["tracks"]) ** 0.5, rel=0.15)
    assert found["efficiency"] == pytest.approx(0.9, abs=3 * found["efficiency_error"])
    assert found["pull_width"] == pytest.approx([1, 1], abs=0.25)
    assert np.sum(found["map"]["tracks"]) == found["tracks"] > 700
    assert (tmp_path / "dut_4.png").exists()


@pytest.mark.parametrize(
    ("dut", "words"), [(8, "no plane 8"), ("2", "list of plane"), (range(7), "2 z or more")]
)
def test_impossible_planes_are_refused(dut, words):
    with pytest.raises(InputError, match=words):
        Fitter(TELESCOPE, dut=dut)


def test_a_tilted_plane_is_met_where_it_lies():
    tilted = TELESCOPE._with_planes({k: {"tilt": (10, 30), "size": 300} for k in (0, 4)})
    hits = fastkf.simulate(
        1000, tilted, hit_truth=True, threads=1, **BEAM | {"vertex": (0, 0, -99)}
    )
    hits = hits[hits.nhit == 8]
    tracks = fastkf.fit(hits, tilted, dut=[0, 4])
    for i, plane in enumerate((0, 4)):
        off = tracks["dut_x"][:, i] - hits.hit_true_x[:, plane].to_numpy()
        assert core_width(off / tracks["dut_x_error"][:, i]) == pytest.approx(1, abs=0.15)
        pulls = tracks["dut_residual_u"][:, i] / tracks["dut_residual_u_error"][:, i]
        assert core_width(pulls) == pytest.approx(1, abs=0.15)


def test_a_layer_of_tubes_is_tested_in_one_projection():
    wires = {"pitch": 30, "sigma": 0.2, "drift": "round"}
    zs = np.add.outer([0, 400, 800], 26 * np.arange(4)).ravel()
    tubes = Detector([Plane(0, z=z, first_strip=15 * (k % 2), **wires) for k, z in enumerate(zs)])
    hits = fastkf.simulate(1000, tubes, cos_theta=(0.8, 1), vertex=((-99, 99), 0, -10), threads=1)
    tracks = fastkf.fit(hits, tubes, dut=[0, 5])
    assert np.isnan(tracks["dut_y"]).all()
    assert np.isnan(tracks["dut_residual_v"]).all()
    assert tracks["dut_live"].all()
    for pulls in (tracks["dut_residual_u"] / tracks["dut_residual_u_error"]).T:
        assert core_width(pulls) == pytest.approx(1, abs=0.1)
