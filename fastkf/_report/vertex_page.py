"""The part of a report on the events of a fit with `vertex`."""

from collections.abc import Iterator, Mapping
from typing import Any

import awkward as ak
import numpy as np

from fastkf._report.page import PagePart, Picture, Table, Title, formatted
from fastkf._report.plots import draw_histogram, panels
from fastkf._report.scores import core_width, finite, median, share
from fastkf._status import VertexStatus

HADRON_BANDS = (0.5, 2), (2, 5), (5, 10)  # GeV
Columns = Mapping[str, np.ndarray]


def _first(lists: ak.Array) -> np.ndarray:
    return np.asarray(ak.fill_none(ak.firsts(lists), np.nan), float)


def _residuals(events: Columns, truth: Mapping[str, ak.Array]) -> dict[str, tuple[Any, Any]]:
    """By name, what each event is off by and its error. NaN where either side has no value."""
    true = {name.removeprefix("true_"): _first(lists) for name, lists in truth.items()}
    errors = np.sqrt(events["vertex_cov"][:, [0, 3, 5]]).T
    found = {
        f"vertex {axis} (mm)": (events[f"vertex_{axis}"] - true[f"v{axis}"], error)
        for axis, error in zip("xyz", errors, strict=True)
    }
    if {"px", "py", "pz"} <= true.keys():
        p = np.linalg.norm([true["px"], true["py"], true["pz"]], axis=0)
        p[ak.to_numpy(ak.num(truth["true_px"])) > 1] = np.nan  # any of them may be the muon
        cos_theta = events["muon_cos_theta"] - true["pz"] / p
        found["muon p / true p - 1"] = events["muon_p"] / p - 1, events["muon_p_error"] / p
        found["muon cos(theta)"] = cos_theta, events["muon_cos_theta_error"]
    for low, high in HADRON_BANDS if "had_energy" in true else ():
        energy = np.where(
            (low <= true["had_energy"]) & (true["had_energy"] < high), true["had_energy"], np.nan
        )
        name = f"hadrons of {low}-{high} GeV: E / true E - 1"
        found[name] = events["hadron_energy"] / energy - 1, np.nan
    return {name: pair for name, pair in found.items() if len(finite(pair[0])) > 1}


def _shares(events: Columns, truth: Mapping[str, ak.Array] | None) -> dict[str, float]:
    selected = events["muon"] >= 0
    shares = {
        status.name.lower(): share(events["vertex_status"] == status)
        for status in VertexStatus
        if status in events["vertex_status"]
    }
    shares["with a muon"] = share(selected)
    if truth and "true_charge" in truth:
        charge, alone = _first(truth["true_charge"]), ak.to_numpy(ak.num(truth["true_charge"])) == 1
        has_muon = np.nan_to_num(charge) != 0
        shares["with a muon, of those that have one"] = share(selected[has_muon])
        shares["with a muon, of those that have none"] = share(selected[~has_muon])
        right = events["muon_charge"] == charge
        shares["right charge, of lone muons"] = share(right[selected & has_muon & alone])
    return shares


def vertex_blocks(
    events: Columns, truth: Mapping[str, ak.Array] | None, figures: dict[str, Any]
) -> Iterator[PagePart]:
    shares, residuals = _shares(events, truth), _residuals(events, truth) if truth else {}
    scores = {
        name: {
            "events": len(finite(off)),
            "median": median(finite(off)),
            "width": core_width(finite(off)),
            "pull_width": core_width(finite(off / error)),
        }
        for name, (off, error) in residuals.items()
    }
    figures["vertex"] = {"events": len(events["event"]), "shares": shares, "resolutions": scores}
    yield Title("Vertices")
    rows = [[name.replace("_", " "), formatted(value, ".2%")] for name, value in shares.items()]
    yield Table(["", f"of {len(events['event']):,} events"], rows)
    if not scores:
        return
    yield "The result less the truth, which in an event of several particles is the first one's."
    rows = [[name, *(formatted(v, ".4g") for v in row.values())] for name, row in scores.items()]
    yield Table(["", "events", "median", "core width", "pull width"], rows)
    figure, all_axes = panels(-(-len(scores) // 3), 3)
    for axes, (name, (off, _)) in zip(all_axes, residuals.items(), strict=False):
        reach = 5 * max(scores[name]["width"], 1e-12)
        draw_histogram(axes, finite(off), -reach, reach, name)
        axes.set_ylabel("events")
    for axes in all_axes[len(scores) :]:
        axes.remove()
    yield Picture("vertices", figure)
