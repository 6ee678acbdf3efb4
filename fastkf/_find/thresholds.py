"""Every threshold of the finder. A score is the natural log of the odds of track to background."""

import math

# Limits, which keep the time linear in the number of hits. An event on which one binds is marked.
MAX_EVENT_HITS = 20_000
MAX_EFFORT = 120_000_000  # hits looked at in one event
BRANCH_EFFORT = 8  # a branch's step counts as so many
POOL_PER_HIT = 16  # candidates that each hit of the largest event may be in
NARROWEST, WIDENING, WIDEST = 8, 4, 512  # branches; a seed that needs more is tried again
MAX_ROUNDS = 16  # of seeding among the hits that are still free

# Statistical levels.
MAX_CHI2 = 25.0  # of a hit: five sigmas
TAIL_CHI2 = 6.0  # beyond it a chi2 counts half: single scatters and delta rays make wide tails
WILD_SIGMAS = 4.0  # a time further off says nothing, and costs no more
SURE = math.log(100)  # the score at which a direction or a pairing is sure, as the charge is
DECISIVE = 13.0  # a score that settles a matter, or makes a candidate strong: five sigmas again
BRANCH_MARGIN = 1.5 * SURE  # behind the best branch of a strong track
MAX_SHARED = 1 / 3  # of a candidate's hits; with half, it pairs one track's x with another's y

# What tracks are like.
SLOPE_SIGMA = 1.3  # of the filter's prior, whose window then reaches 80 degrees
SLOPE_EFOLDS = 7.0  # e-folds of slope, from a beam's to a cosmic ray's, that are equally likely
MAX_SLOPE = 10.0  # beyond it a track turns within a plate, and z is no parameter
BIRTH_ODDS = 0.1  # that a hit among many begins a track
SETTLED_COORDINATES = 8  # that fix a state well enough to judge other hits by
MEMORY_COORDINATES = 32  # after which the filter has little use for earlier ones

# Holes.
MAX_EFFICIENCY = 0.98  # some hits always lie in the tails
GAP_MEMORY = 3.0  # holes in a row that halve the chance of a hit: dead areas may be unknown
LEAST_LIVE = 0.05  # the chance of a hit in an area that is said to be dead
VAGUE_CHANCE, VAGUE_WEIGHT = 0.3, 4.0  # of a hit where no edges are known; the gaps it counts for

# Background.
SPARSE_SPACINGS = 12.0  # unrelated hits are never taken to be rarer than one in so many plane
SPARSE_SIGMAS = 200.0  # spacings, or so many errors: they may be another track's
RESOLVED_SIGMAS = 4.0  # nor to be closer than two hits can be resolved
WIDE_SIGMAS = 40.0  # a window this wide leaves the choice to later planes; hits this close hide one
NEIGHBOURS = 16  # hits looked at on each side, for a density

# Errors of the filter's one cheap step a cell, all relative.
PATH_ERROR = 0.1  # of the time of flight
BEND_ERROR = 0.05  # of the turn in a field map, which is looked up once and without gradients
MOMENTUM_ERROR = 0.3  # of an energy loss, and of a momentum that a pass starts from
HARD_LOSS = 0.02  # var(p) / p^2 for each share of p lost: Bohr's, for a muon of some GeV

# Ends.
ABSORBER = 0.01  # GeV lost between planes; less neither stops a particle nor shows its direction
UNEXPLAINED_END = 0.05  # the chance that a track ends inside without having stopped, as in the fit
KINK = 0.5  # rad, within which hits past a track's end may carry it on
PLANES_PAST_END = 4  # that are searched, or counted as holes, past a track's last hit
CARRYING_COORDINATES = 4  # two points; one may be noise, or the electron of a decay
