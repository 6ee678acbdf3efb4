"""Where several tracks meet: against SciPy, and against Geant4's muons in the spectrometer."""

import functools

import awkward as ak
import numpy as np
import pytest
from scipy.optimize import least_squares
from tracks import DATA, core_width, geant4

import fastkf
from fastkf import VertexStatus

STEREO = {2010: 1.5, 2310: -1.5, 2610: 1.5}  # degrees, by z


@functools.cache
def fitter(**options):
    return fastkf.Fitter(DATA / "spectrometer.toml", vertex=True, **options)


def meeting(count, origins=(0.0, 0.0)):
    """Events of so many of Geant4's muons, each moved to start at its origin in z = 0."""
    muons = geant4("spectrometer")
    origins = np.broadcast_to(origins, (len(muons), 2))
    dx, dy = origins[:, 0] - muons.true_vx, origins[:, 1] - muons.true_vy
    angle = np.radians(sum(angle * (muons.hit_z == z) for z, angle in STEREO.items()))
    hits = {"hit_x": muons.hit_x + dx, "hit_y": muons.hit_y + dy, "hit_z": muons.hit_z}
    hits["hit_u"] = muons.hit_u + dx * np.cos(angle) + dy * np.sin(angle)
    untilted = abs(muons.hit_z - 300) > 50
    return {name: ak.unflatten(values[untilted], count) for name, values in hits.items()}


def positions(events):
    return np.array([events[f"vertex_{axis}"] for axis in "xyz"])


def pulls(events):
    return positions(events) / np.sqrt(events["vertex_cov"][:, [0, 3, 5]].T)


def test_found_tracks_give_their_origin_with_true_errors():
    hits = {name: ak.flatten(values, axis=2) for name, values in meeting(4).items()}
    events = fitter(find=True).fit(hits).events
    fitted = events["vertex_status"] == VertexStatus.FITTED
    assert fitted.mean() > 0.97
    assert 0.85 < core_width(pulls(events)[:, fitted].ravel()) < 1.15
    assert core_width(events["vertex_z"][fitted]) < 0.21
    assert 0.8 < events["vertex_chi2"][fitted].sum() / events["vertex_ndf"][fitted].sum() < 1.25


def test_the_fit_is_the_least_squares_point_of_the_carried_tracks():
    tracks = fitter().fit(meeting(3))
    events = tracks.events
    for i in np.flatnonzero(tracks["vertex_weight"].reshape(-1, 3).min(axis=1) > 0.99)[:4]:
        own, found = tracks[3 * i : 3 * i + 3], positions(events)[:, i]
        cov = fitter().extrapolate(own, found[2])["cov"][:, [0, 1, 1, 5]].reshape(-1, 2, 2)
        whiten = np.linalg.inv(np.linalg.cholesky(cov))

        def residuals(point, own=own, whiten=whiten):
            at = fitter().extrapolate(own, point[2])
            return (whiten @ (np.column_stack([at["x"], at["y"]]) - point[:2])[..., None]).ravel()

        best = least_squares(residuals, [0.1, 0.1, 1.0], x_scale="jac")
        cov = np.linalg.inv(best.jac.T @ best.jac)
        assert (abs(found - best.x) < 0.03 * np.sqrt(np.diag(cov))).all()
        upper, scale = np.triu_indices(3), np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        assert (abs(events["vertex_cov"][i] - cov[upper]) < 0.01 * scale[upper]).all()
        assert events["vertex_chi2"][i] == pytest.approx(2 * best.cost, rel=0.02, abs=0.01)
        assert events["vertex_ndf"][i] == 3


@pytest.mark.parametrize("stranger", [0, 4])
def test_a_track_from_elsewhere_is_weighed_down_and_moves_nothing(stranger):
    is_stranger = np.arange(300) % 5 == stranger
    hits = meeting(5, np.outer(is_stranger, [3.0, -2.0]))
    tracks = fitter().fit(hits)
    assert (tracks["vertex_weight"][is_stranger] < 0.01).all()
    assert (tracks["vertex_weight"][~is_stranger] > 0.5).mean() > 0.98
    others = [i for i in range(5) if i != stranger]
    without = fitter().fit({name: values[:, others] for name, values in hits.items()}).events
    error = np.sqrt(without["vertex_cov"][:, 5])
    assert np.quantile(abs(tracks.events["vertex_z"] - without["vertex_z"]) / error, 0.95) < 0.02


def test_tracks_that_bend_all_the_way_back_to_their_vertex_give_true_errors():
    detector = fastkf.load_detector(DATA / "telescope.toml").replace(field_range=(-np.inf, np.inf))
    start = (0, 0, detector.plane_z[0] - 300)
    gun = {"p": (0.5, 3), "cos_theta": (0.99, 1), "charge": 0, "vertex": start, "seed": 3}
    muons = fastkf.simulate(450, detector, **gun)
    hits = {name: ak.unflatten(muons[name], 3) for name in ("hit_x", "hit_y", "hit_z")}
    events = fastkf.fit(hits, detector, vertex=True, direction="up").events
    fitted = events["vertex_status"] == VertexStatus.FITTED
    events["vertex_z"] -= start[2]
    assert fitted.mean() > 0.95
    assert 0.85 < core_width(pulls(events)[:, fitted].ravel()) < 1.15


def test_each_way_to_have_no_vertex_has_its_status():
    flat = {name: ak.flatten(values) for name, values in meeting(1).items()}
    far = meeting(1, (20.0, 20.0))
    near = meeting(1, (0.5, 0.0))
    hits = {
        name: ak.Array(
            [
                [],
                [values[0][:1]],
                [values[0]],
                [values[0], far[name][1][0]],
                [values[0], near[name][0][0]],  # parallel
                [values[0], values[1]],
            ]
        )
        for name, values in flat.items()
    }
    events = fitter().fit(hits).events
    names = ["NO_TRACK", "NO_FIT", "ONE_TRACK", "TRACKS_APART", "TRACKS_APART", "FITTED"]
    assert [VertexStatus(status).name for status in events["vertex_status"]] == names
    assert events["event"].tolist() == list(range(6))
    assert np.isnan(events["vertex_z"]).tolist() == [True] * 5 + [False]
    assert np.isnan(events["hadron_energy"]).all()


def test_tracks_that_cross_among_their_hits_make_no_vertex():
    z, slopes = np.array([100.0, 200, 400, 2000]), np.array([[-0.01], [0.01]])
    detector = fastkf.Detector([fastkf.Plane(z=each, sigma=0.01) for each in z])
    for crossing, status in (0, VertexStatus.FITTED), (300, VertexStatus.TRACKS_APART):
        hits = {"hit_x": [slopes * (z - crossing)], "hit_y": [0 * slopes * z], "hit_z": [[z, z]]}
        assert fastkf.fit(hits, detector, vertex=True).events["vertex_status"] == [status]


def test_tracks_of_one_projection_extrapolate_in_it_but_have_no_vertex():
    z = np.array([100.0, 200, 400, 800])
    detector = fastkf.Detector([fastkf.Plane([90], z=each, sigma=0.01) for each in z])
    plain = fastkf.Fitter(detector)
    at = plain.extrapolate(plain.fit({"hit_u": [3 + 0.01 * z], "hit_z": [z]}), 0)
    assert at["reached"].all()
    assert at["y"] == pytest.approx([3])
    assert at["cov"][0, 5] == pytest.approx(1e-4 * np.sum(z**2) / (16 * z.var()), rel=1e-3)
    assert np.isnan([at["x"], at["tx"], at["cov"][:, 0]]).all()
    with pytest.raises(fastkf.InputError, match="one projection"):
        fastkf.Fitter(detector, vertex=True)


def test_an_event_of_two_vertices_gets_one_of_them():
    origins = np.outer(np.arange(300) % 2, [3.0, -2.0])
    events = fitter().fit(meeting(6, origins)).events
    assert (events["vertex_status"] == VertexStatus.FITTED).all()
    nearest = np.minimum(abs(events["vertex_x"]), abs(events["vertex_x"] - 3))
    assert np.mean((nearest < 0.1) & (events["vertex_ntrack"] == 3)) > 0.9
