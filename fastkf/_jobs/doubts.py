"""Signs of a wrong unit or origin in hits that all lie on planes, and so fit without failing."""

import numpy as np

from fastkf._api.fitter import Fitter
from fastkf._api.tracks import Tracks
from fastkf._kernels.status import Flag, Status

ENOUGH_TRACKS = 100
PLAUSIBLE_CHI2 = (0.25, 4.0)  # the median of chi2/ndf; errors that are off by a factor of two
MOSTLY = 0.9


def doubt_about(tracks: Tracks, fitter: Fitter) -> str | None:
    fitted = tracks["status"] == Status.OK
    if np.count_nonzero(fitted) < ENOUGH_TRACKS:
        return None
    straight = np.mean(tracks["flags"][fitted] & Flag.STRAIGHT != 0)
    expects_bending = fitter._plan.setups[0].medium.peak_field > 0
    if straight > MOSTLY and expects_bending:
        return (
            f"{straight:.0%} of the tracks meet too little field to bend. "
            "Are the field's unit and the origin of the hits right?"
        )
    chi2 = np.median(tracks["chi2"][fitted] / tracks["ndf"][fitted])
    if not PLAUSIBLE_CHI2[0] < chi2 < PLAUSIBLE_CHI2[1] and fitter._options["noise"] != "none":
        return f"the median chi2/ndf is {chi2:.2g}. Are the unit and the errors of the hits right?"
    return None
