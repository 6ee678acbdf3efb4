"""Every threshold of the alignment, with its unit and its reason.

A width is the error of an unbiased residual on the plane in question. A mode's eigenvalue ratio is
the chi2's curvature along it, over the curvature with the tracks held fixed: about 1 for one plane
alone, and 0 for a shift of the whole stack.
"""

MAX_PARAMETERS = 6000  # the matrix then takes 300 MB a thread, and its spectrum a minute
MIN_VIEW_HITS = 20.0  # for a view to be aligned: its shift is then known to a quarter of a width

# The widening of the hits' errors at the start, which keeps the hits of displaced planes.
WIDENING_PROBE_HITS = 30_000  # from the start of the input, on which it is chosen
WIDENING_PROBE_HITS_PER_PLANE = 200  # at the least
WIDENINGS = tuple(3.0**k for k in range(8))  # of the finest error; one keeps hits 4 times as far
ENOUGH_KEPT = 0.8  # of the most hits that any widening keeps on a plane
NEARLY_ALL = 0.9  # of the hits and tracks: no wider error is then tried
WIDENING_PER_STEP = 0.2  # of a step's largest move: more than it leaves undone
NEEDLESS_WIDENING = 2.0  # hit errors: the robust fit keeps hits twice as far off by itself

# Weak modes.
ROUNDING = 1e-9  # an eigenvalue ratio, or a share of a move's square, that counts as zero
WEAK_RATIO = 1e-2  # eigenvalue ratio; below it, errors of the model can deform the whole stack
# Only the energy loss tells a bow from q/p, and a wrong field or range passes for that.
WEAK_BOW_RATIO = 0.1
BENDING_SHARE = 0.1  # of the bending's square, across its main direction: both bows then count
WEAK_SHARE = 0.9  # of a deformation's square that must lie in weak modes
WEAK_MODE_SIGMAS = 5.0  # sigmas: a weak mode moves only on such evidence
WORTHWHILE = 0.01  # of the chi2: what holding a weak deformation may cost. Model errors cost less
LARGEST_MODE_ERROR = 1.0  # widths: a mode that is known less well would add more than it takes out
# Stretching the gaps lowers the chi2 of scattering by about 1 a hit for each unit of strain, so a
# mode needs far more curvature than that for its size to come from the hits.
STRAIN_CHI2 = 10.0
NAMED_SHARE = 0.8  # of a mode's square, for it to be named after one deformation

# The iteration.
MAX_ITERATIONS = 30
SETTLED_MEAN, SETTLED_LARGEST = 0.5, 1.0  # sigmas: a last step's RMS over the modes, and its most
LEAST_KEPT = 0.5  # of a plane's hits; if more are outliers at the end, the user is warned
POOR_CHI2 = 2.0  # per degree of freedom, at which the user is warned

SURVEYED_HITS = 2_000_000  # from the start of the input, for hot channels and a first drift curve

# Hot channels.
HOT_FACTOR = 10.0  # times the usual rate; sensors and beams are far more even than that
HOT_REACH = 2  # channels either way, whose median is the usual rate
FALSE_HOT = 0.01  # the chance that a view has a channel masked which fires at only that factor
MOST_MASKED = 0.5  # of a plane's hits, beyond which the user is warned

# Drift curves.
HITS_PER_KNOT = 36  # times the number of knots, which so grows as the root of the hits
MOST_KNOTS = 24
CURVE_WIDENING = 0.25  # of the longest distance: the most, if only the curves are free
STRAY_READINGS = 0.005  # the share at either end that a new curve need not cover
LEAST_RISE = 1e-4  # mm from knot to knot, which a float32 distance still resolves
