"""Every threshold of the fit, with its unit and its reason.

Material is measured by its `mip_loss`: the GeV that it takes from a minimum-ionising particle.
"""

import math
from statistics import NormalDist

# What Gaussian errors exceed this rarely counts as wrong: a hit of one coordinate or of two, whose
# weight is one half at that chi2, or a whole fit.
RARE = 1e-4
CUT_ONE, CUT_TWO = NormalDist().inv_cdf(RARE / 2) ** 2, -2 * math.log(RARE)
POOR_SIGMAS = -NormalDist().inv_cdf(RARE)

# Hits.
MAX_HITS = 10_000  # of one track
MIN_COORDINATES = 5  # one more than a straight line has parameters
STRAY_HITS, STRAY_GAP = 2, 5  # robust: this few hits beyond this many empty planes are noise
MAX_SHORTENINGS = 3  # of a failed track; noise seldom fills more planes behind its end
FLAT_SLOPE = 4.0  # beyond it, z can cease to be a good parameter within one plate

# The direction of flight.
DECISIVE_TIMING = 12.0  # the log of the odds at which times overrule the order of the hits
WILD_TIME = 5.0  # time resolutions off the line through a track's times
MAX_TRIMS = 32  # wild times left out of one track; it bounds the time taken
CLEAR_MAJORITY = 0.6  # (steps one way - steps the other way) / steps

# The reference track.
MAX_SLOPE = 20.0  # cos(theta) = 0.05
HIGHEST_MOMENTUM = 1e4  # GeV
MAX_RISE = 1e4  # mm in z from a tilted plane's centre; it bounds the steps of a runaway reference
FLOOR_LOSS = 0.04  # GeV; linearised about less range than this, a thick last leg is too curved

# The seed.
POINT_LIKE = 0.04  # the square of the sine between views that fix a point well enough to start
PARALLEL = 1e-7  # the same, between views that fix none
END_HITS = 8  # that are added up for a point, unless they are all parallel
FREE_MOMENTUM = 2.4  # GeV: guessed at the last hit, unless the track seems to stop
BENDING_SLACK = 0.2  # the share of a cell's bending that the guessed momenta may miss
SEED_FIELD_ERROR = BENDING_SLACK / 2  # and that which one look-up of the field may miss
FALSE_BENDING = 4.0  # the bending's square must be this many times what slope errors fake
CLEAR_BENDING = 5.0  # sigmas; no straight line fits such a track, whatever momentum was given
HOTTEST, COLDEST, COOLING = 200.0, 4.0, 4.0  # annealing's temperatures, and their ratio
WORST_IN_TEMPERATURES = 8.0  # the worst hit's chi2 is at least this: any hotter tells no hits apart
GROSS_CHI2 = WORST_IN_TEMPERATURES * HOTTEST
MAX_GROSS_OUTLIERS = 4  # that are dropped one by one before annealing; it bounds the time taken
HARMLESS_CHI2 = 36.0  # a hit within 6 sigma drags no neighbour out, so needs no annealing
SCAN_STEP = 0.3  # rad over the whole track, between trial helices
SCAN_TURNS = 2.0  # between neighbouring hits on average: the tightest helix that is tried
MAX_SCAN_STEPS = 2000  # each way; it bounds the time taken
SCAN_GAIN = 25.0  # chi2: a tighter helix must win by this, and by half, to be no alias

# The prior at the last hit: its variance over the fitted one.
PRIOR_WIDTH = 1e4  # aimed at
NARROWEST_PRIOR = 200.0  # it then takes a quarter of a percent off an error
WIDEST_PRIOR = 1e3  # times the aim; the smoother's covariance loses twice the ratio's digits
SEED_PRIOR_WIDTH = 1e3  # the seed needs its errors to a part in 1000 at most
WIDEST_SEED_PRIORS = (1e7, 1e4)  # of a slope, over that from two hits: float64, float32
UNDETERMINED = 0.25  # the share of the widest prior that shows a slope was not measured
SINGLE_INFLATION = 1e11  # float32 has one digit left once two updates shrink variances by this

# A pass has converged if it moved the reference by less than all of these. What the next would
# add is of second order, so a change is small if its square is a small share of the error.
SECOND_ORDER = 0.2  # for the direction's mean square change, and for the momentum's relative one
LARGEST_TURN = 0.5  # rad
LARGEST_MOVE = 15.0  # sigmas; F is right to a few parts in 1000, and errs by that share of a move
LARGEST_ERROR = 0.3  # a relative error of the momentum counts as no more than this
MOMENTUM_CHANGE = 0.1  # relative, at the first hit; the errors follow it in part
RANGE_CHANGE = 0.2  # relative, for a stop, where it is confined to the last plates
STRAIGHT_CHANGE = 1e-3  # relative, of the momentum that a straight track is given
WEIGHT_CHANGE = 0.01  # see `WeightSums.change`
PRIOR_CHI2 = 0.02  # what the prior may add to the track's chi2
UNDAMPED_PASSES = 4  # later ones move the reference half way, which ends a see-saw
# Where the field or the number of steps jumps, the reference may never settle. Such a track is
# accepted at the last pass if its result has.
MAX_PASSES = 12
RESULT_CHANGE = 0.5  # sigmas

# The covariance at the last hit takes in hits until they could change it by only this share.
FORGOTTEN = 3e-3
REMEMBERED_NODES = 8  # at the least: the test is too hopeful just after a scatterer

# chi2 / ndf.
SUSPECT_CHI2 = 10.0  # in a field along z, look for a helix of another number of turns
LOST_CHI2 = 1e3  # in a field: the hits lie 30 sigma off the track
LOST_HELIX_CHI2 = 100.0  # in a solenoid some soft, tight helix comes near any hits
LOST_STRAIGHT_CHI2 = 1e6  # with no field the fit is linear, so only the hits can be wrong

POOR_MARGIN = 1.5  # on a poor fit's: errors may be off by twice the 11% of Highland's formula,
POOR_CHI2 = 5.0  # but that margin excuses no more than this
SURE_CHARGE = math.log(100)  # the log of the odds

# A stop.
ABSORBER_LOSS = 0.01  # GeV; an end in thinner material is no sign of a stop
MISS_CHANCE = 0.01  # a stop needs so many empty planes that missing them all is rarer than this
EDGE_SIGMAS, EDGE_ANGLE = 2.0, 0.1  # of a hit, and rad: this near an edge a track may miss a plane
MAX_REACH = 6.0  # plates; a steeper muon scatters or bends back to a plane before it runs further
RANGE_ERROR = 0.15  # relative: a range known this well is what the fit is linearised about
NOT_STOPPED = 4.0  # sigmas by which too little bending in the seed rules a stop out at once
TOO_LITTLE, TOO_MUCH = 1.3, 3.0  # sigmas of curvature at which a free fit is tried as well
STOP_ODDS = 2 * math.log(20)  # a track that ends inside is taken to stop 20 times in 21
HOPELESS = 2.0  # twice the log likelihood; a free fit this far behind after a pass is given up
WITHIN_REACH = 2.0  # sigmas by which a stopping track's momentum may exceed the absorber's range

# A curl.
CURL_WIDTH = 0.1  # of the planes' spacing: two hits closer than this are no way out and back
CURL_SLOPE = 1.0  # outside absorbers, a track that turns back is at least this steep before
CURL_ERROR = 0.3  # relative, of the path after a turn, of which the hits show only chords

# An electron's photons. A loss is ln(p before / p after).
VISIBLE_PHOTON = 3.3  # sigmas of a loss, at which it outweighs its odds in 0.3% of an X0
SOFT_PHOTON = (5.0, 10.0)  # the same in sigmas of the momentum: from its tail's start to twice that
PHOTON_HYSTERESIS = 1.0  # the log of the odds against a photon at which it is given up again
PHOTON_CHANGE = 0.03  # of a loss, in a pass that has converged
PHOTON_PASSES = 8  # later ones take no new photon and drop none, so that the fit can settle
SHOWER_LENGTHS = 1.0  # radiation lengths; behind as many, an electron has become a shower

# The sides of drift hits.
SIDE_CHANGE = 0.1  # chi2, of any hit in a pass that has converged
SIDE_ROUNDS = 8  # of the seed, at most
LARGEST_LOG_ODDS = 30.0  # float32 holds such odds

# Momentum from scattering.
HARD_SCATTER = -2 * math.log(1e-3)  # a node's chi2 that Gaussian scattering exceeds once in 1000
LEAST_CHI2 = 1e-3  # a node's counts as no less in a geometric mean
SCATTER_NODES = 4  # a hard scatter shows in two nodes, and needs as many others to stand out from
SCATTERING_STEP = 10.0  # the largest factor by which one pass changes q/p, with no field
