"""Which track is the muon, and what it was at the vertex."""

from collections.abc import Mapping

import numpy as np

from fastkf._lanes import Floats, Indices
from fastkf._vertex.calorimeter import Calorimeter

# GeV/c. Its range is about four nuclear interaction lengths, which 2% of pions cross unharmed.
MUON_RANGE = 0.9


def longest_from_vertex(event: Indices, belongs: np.ndarray, has_vertex: np.ndarray) -> Indices:
    """Each event's candidate, which is the muon if its range from the vertex is long enough.

    The tracks come event by event, the longest range first. Without a vertex, any may be the muon.
    """
    candidates = np.flatnonzero(belongs | ~has_vertex[event])
    return candidates[np.unique(event[candidates], return_index=True)[1]]


def muon_columns(
    track: Mapping[str, np.ndarray], at: Mapping[str, Floats], z_variance: Floats, calo: Calorimeter
) -> dict[str, np.ndarray]:
    """From the tracks, and their states `at` a z that has this variance."""
    tx, ty, cov = at["tx"], at["ty"], at["cov"]
    p = track["p"] * abs(track["qop"] / at["qop"])
    cos = np.sign(track["cos_theta"]) / np.sqrt(1 + tx**2 + ty**2)
    gap = calo.gaps[np.searchsorted(calo.z, at["z"])]
    loss = gap["loss_rate"] * gap["absorbs"] / cos  # GeV for each mm in z

    def error(by_tx: Floats, by_ty: Floats) -> Floats:
        return np.sqrt(
            by_tx**2 * cov[:, 9] + 2 * by_tx * by_ty * cov[:, 10] + by_ty**2 * cov[:, 12]
        )

    with np.errstate(divide="ignore", invalid="ignore"):  # along z there is no azimuth
        phi_error = error(-ty, tx) / (tx**2 + ty**2)
    return {
        "muon_p": p,
        "muon_p_error": np.sqrt((p / at["qop"]) ** 2 * cov[:, 14] + loss**2 * z_variance),
        "muon_cos_theta": cos,
        "muon_cos_theta_error": error(tx, ty) * abs(cos) ** 3,
        "muon_phi": np.arctan2(ty * cos, tx * cos),
        "muon_phi_error": phi_error,
        "muon_charge": track["charge"],
        "muon_flags": track["flags"],
        "muon_p_range": track["p_range"] + p - track["p"],
    }
