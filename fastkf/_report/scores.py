"""The figures of merit of fitted tracks, with and without their truth."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastkf._status import Flag, Status

STATE = ("x", "y", "tx", "ty", "qop")
DIAGONAL = [0, 5, 9, 12, 14]  # of the packed covariance
ONE_SIGMA = 0.1587, 0.8413
MIN_HITS = 7
TAIL = 5.0  # standard deviations
MOST_POINTS = 10  # a quantity with no more values than this was generated on a grid
TRACKS_PER_BIN = 100

Columns = Mapping[str, Any]


def core_width(values: np.ndarray) -> float:
    """Half the distance between the quantiles that lie one sigma from a Gaussian's mean."""
    return float(np.diff(np.quantile(values, ONE_SIGMA))[0]) / 2 if len(values) > 1 else math.nan


def median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) else math.nan


def share(flags: np.ndarray) -> float:
    return float(np.mean(flags)) if len(flags) else math.nan


def finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _steepness(tx: np.ndarray, ty: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(1 + tx**2 + ty**2)


@dataclass
class Sample:
    """Fitted tracks, and their truth if known. A quantity is NaN where a track does not have it."""

    fits: Columns
    truth: Columns | None = None
    min_hits: int = MIN_HITS

    def true(self, name: str) -> np.ndarray:
        assert self.truth is not None
        return np.asarray(self.truth[f"true_{name}"])

    def knows(self, *names: str) -> bool:
        return self.truth is not None and all(f"true_{name}" in self.truth for name in names)

    @cached_property
    def counted(self) -> np.ndarray:
        """The tracks that are long enough to be expected to fit; without truth, all."""
        if self.truth is None:
            return np.ones(len(self.fits["status"]), bool)
        nhit = self.truth["nhit"]
        # In a detector of few planes, the longest tracks count.
        return np.asarray(nhit >= min(self.min_hits, nhit.max(initial=1)))

    @cached_property
    def fitted(self) -> np.ndarray:
        return np.asarray(self.counted & (self.fits["status"] == Status.OK))

    @cached_property
    def bent(self) -> np.ndarray:
        """The tracks whose bending measured q/p."""
        return self.fitted & (self.fits["flags"] & (Flag.STRAIGHT | Flag.QOP_UNMEASURED) == 0)

    @cached_property
    def qop(self) -> np.ndarray:
        """The fitted q/p. If any track bends, the straight ones count too, as misses."""
        return np.where(self.fitted & self.bent.any(), self.fits["qop"], np.nan)

    @cached_property
    def reduced_chi2(self) -> np.ndarray:
        ndf = self.fits["ndf"]
        return self.fits["chi2"] / np.where(self.fitted & (ndf > 0), ndf, np.nan)

    @cached_property
    def pulls(self) -> np.ndarray:
        """(5, tracks): the fit less the truth at the first hit, in standard deviations."""
        state = [*(self.fits[name] for name in STATE[:4]), self.qop]
        errors = np.array(state) - [self.true(name) for name in STATE]
        variances = self.fits["cov"][:, DIAGONAL].T
        return errors / np.sqrt(np.where(self.fitted & (variances > 0), variances, np.nan))

    @cached_property
    def signed_ratio(self) -> np.ndarray:
        """p(fit) / p(true) at the first hit; negative where the charge is wrong."""
        return self.true("qop") / np.where(self.qop != 0, self.qop, np.nan)

    @cached_property
    def cos_error(self) -> np.ndarray:
        """|cos(theta)| of the fit less that of the truth, at the first hit."""
        fit = _steepness(self.fits["tx"], self.fits["ty"])
        return np.where(self.fitted, fit - _steepness(self.true("tx"), self.true("ty")), np.nan)

    @cached_property
    def generated(self) -> dict[str, np.ndarray]:
        """The true p and |cos(theta)|: at the vertex if the truth has it, else at the first hit."""
        if not self.knows("px", "py", "pz"):
            cos = _steepness(self.true("tx"), self.true("ty"))
            return {"p": 1 / abs(self.true("qop")), "cos_theta": cos}
        p = np.linalg.norm([self.true(f"p{axis}") for axis in "xyz"], axis=0)
        return {"p": p, "cos_theta": abs(self.true("pz")) / p}


def score(sample: Sample, chosen: np.ndarray) -> dict[str, Any]:
    """The figures of the chosen tracks. All but the first two are over those that were fitted."""
    figures: dict[str, Any] = {"muons": int(chosen.sum()), "fitted": share(sample.fitted[chosen])}
    if sample.truth is not None:
        ratio = finite(sample.signed_ratio[chosen])
        pulls = [finite(row[chosen]) for row in sample.pulls]
        figures |= {
            "charge": share(ratio > 0),
            "bias": median(abs(ratio)) - 1,
            "resolution": core_width(abs(ratio)),
            "cos_theta_resolution": core_width(finite(sample.cos_error[chosen])),
            "pull_median": [median(row) for row in pulls],
            "pull_width": [core_width(row) for row in pulls],
            "tails": share(abs(pulls[4]) > TAIL),
        }
    return figures | {"chi2": median(finite(sample.reduced_chi2[chosen]))}


def group_scores(sample: Sample) -> dict[str, dict[str, Any]]:
    groups = {"all": sample.counted}
    if sample.knows("stopped") and (stopped := sample.counted & (sample.true("stopped") > 0)).any():
        groups["stopped"] = stopped
        if (leaving := sample.counted & ~stopped).any():
            groups["leaving"] = leaving
    return {name: score(sample, chosen) for name, chosen in groups.items()}


def status_counts(sample: Sample) -> dict[str, int]:
    names = {status.value: status.name.lower() for status in Status}
    codes, counts = np.unique(sample.fits["status"], return_counts=True)
    return {names.get(code, str(code)): int(n) for code, n in zip(codes, counts, strict=True)}


def flag_counts(sample: Sample) -> dict[str, int]:
    flags = sample.fits["flags"][sample.fits["status"] == Status.OK]
    counts = {str(flag.name).lower(): int(np.count_nonzero(flags & flag)) for flag in Flag}
    return {name: count for name, count in counts.items() if count}


class Bin(NamedTuple):
    label: str
    chosen: np.ndarray


def bins(values: np.ndarray, among: np.ndarray, most: int) -> Iterator[Bin]:
    """A bin for each value of a grid; else up to `most` bins that are equally full."""
    among = among & np.isfinite(values)
    rounded = values.round(2)
    points = np.unique(rounded[among])
    if len(points) <= min(MOST_POINTS, max(1, among.sum() // 10)):
        yield from (Bin(f"{point:g}", among & (rounded == point)) for point in points)
        return
    count = int(np.clip(among.sum() // TRACKS_PER_BIN, 1, most))
    edges = np.quantile(values[among], np.linspace(0, 1, count + 1))
    index = np.searchsorted(edges[1:-1], values)
    for i in np.unique(index[among]):
        yield Bin(f"{edges[i]:.2f} to {edges[i + 1]:.2f}", among & (index == i))


def curves(sample: Sample, along: str) -> dict[str, list[dict[str, Any]]]:
    """Scores against "p" or "cos_theta": one list of points for each band of the other."""
    values = sample.generated[along]
    (across,) = (other for name, other in sample.generated.items() if name != along)
    return {
        band.label: [
            {along: median(values[point.chosen]), **score(sample, point.chosen)}
            for point in bins(values, band.chosen, 8)
        ]
        for band in bins(across, sample.counted, 3)
    }
