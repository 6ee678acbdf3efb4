"""Every threshold of the finder. A score is the natural log of the odds of track to background."""

# Limits, which keep the time linear in the number of hits.
MAX_EVENT_HITS = 20_000
MAX_PAIRINGS = 16  # space points that one strip takes part in
MAX_PARTNERS = 24  # space points tried on each side of a seed's first, in one plane
MAX_NEIGHBOURS = 16  # hits looked at on each side, for a density or within a window
MAX_SEED_STEP = 8  # distinct z from one point of a seed to the next
SEEDS_PER_POINT = 3  # the best may be a chance line, in a crowded event
BRANCHES = 4  # kept for each guess of the momentum
WIDE_BRANCHES = 32  # kept where the prediction's error is over
WIDE_SIGMAS = 30.0  # so many of a hit's, as behind a magnet
MAX_ROUNDS = 5  # of seeding among the hits that are still free
POOL_PER_HIT = 12  # candidates that a hit is in, on average, before seeding pauses

# Priors.
SLOPE_SCALE = 0.3  # of a Cauchy law, wide enough for cosmic rays and peaked enough for beams
BIRTH_ODDS = 0.03  # that a hit begins a track: about one hit in a track's worth
MAX_SEED_SLOPE = 4.0  # 76 degrees; steeper pairs of points are mostly chance
MAX_FOLLOWED_SLOPE = 10.0  # beyond it a track turns within a plate, and z is no parameter
STIFFER = 16.0  # in 1/p^2, from one guess at an unmeasured momentum to the next
MOMENTUM_GUESSES = 3  # which span a factor of 16 in p
UP_ODDS = 1.0  # score: with nothing else to go by, particles fly along +z

# Efficiency.
MAX_EFFICIENCY = 0.98  # some hits always lie in the tails
GAP_MEMORY = 3.0  # holes in a row that halve the chance of a hit: dead areas may be unknown
LEAST_LIVE = 0.05  # the chance of a hit in an area that is said to be dead

# Learning from a crowded event what the detector file does not say.
CROWDED = 100  # free hits; if they are most of the event, the efficiency may be wrong
LEARNING_ROUNDS = 3  # the first learns from few tracks, and so roughly
LEARNT_GAPS = 6  # the longest run of holes whose chance is counted
VAGUE_CHANCE = 0.3  # of a hit, before any track has shown it
VAGUE_WEIGHT = 10.0  # the tracks that it and `SLOPE_SCALE` count for
LEARNING_SCORE = 30.0  # that the event must gain: the price of the numbers that were learnt

# Background.
SPARSE_SPACINGS = 12.0  # unrelated hits are never taken to be rarer than one in so many plane
SPARSE_SIGMAS = 200.0  # spacings, or so many errors: they may be another track's
CLOSEST_SIGMAS = 4.0  # nor to be closer than two hits can be resolved
SEED_SPARSENESS = 0.1  # of that least density, for a seed, which cannot stray onto another track
THINNED = 0.6  # a hit seeds again once the density around it has fallen to this share

# Windows.
MAX_CHI2 = 25.0  # of a hit: five sigmas
TAIL_CHI2 = 6.0  # beyond it a chi2 counts half: single scatters and delta rays make wide tails
WILD_TIME_CHI2 = 16.0  # a time further off says nothing, and costs no more
TIME_SIGMAS = 4.0  # within which two hits can be one particle's
PATH_ERROR = 0.1  # relative, of a step's time of flight
BEND_ERROR = 0.05  # relative, of a step's turn: the field is looked up once, without gradients
NONLINEARITY = 0.05  # rad of error for each rad^2 of a turn's variance
LOSS_ERROR = 0.3  # relative, of a step's energy loss
DOUBTFUL_LOSS = 2.0  # and if its sign is unknown: that error does not average out over steps
SURE_QOP = 4.0  # sigmas from zero, at which q/p is known well enough to linearise its loss
HARD_LOSS = 0.02  # var(p) / p^2 for each share of p lost: Bohr's, for a muon of some GeV

# Scores.
SEED_ODDS = 0.3  # not a logarithm; a track has many seeds, so a strict cut loses few
STRONG_SCORE = 30.0  # of a candidate that is so sure that other seeds keep off its hits
SIBLING_MARGIN = 4.0  # behind the best choice of one branch on one plane
BRANCH_MARGIN = 8.0  # behind the best branch
FLIGHT_MARGIN = 15.0  # by which the times settle the direction of flight
GAP_MARGINS = (4.0, 13.0)  # lost on holes before following ends, for a seed and for a long track
SURE_FLIGHT = 4.6  # odds of 100 to 1, as for the charge
MAX_SHARED = 1 / 3  # of a candidate's hits; with half, it pairs one track's x with another's y
SETTLED_COORDINATES = 8  # that a pass needs before it revises hits
REPEATED_COORDINATES = 6  # in a row from an earlier candidate, which would only be found again
GIVEN_COORDINATES = 20  # after which the filter has little use for earlier ones

# Ends.
MAX_ISOLATION = 1e4  # `SEED_SPARSENESS` for four coordinates: more could be another track's
ABSORBER = 0.01  # GeV lost between planes; less neither stops a particle nor shows its direction
WILD_CHI2 = 9.0  # a hit further off, in a shower perhaps, says no more of the momentum
TEMPERING = 0.5  # of the score from slowing down, whose model is rough
END_MOMENTA = 9  # tried at a track's end: that of a stop, and each further one twice the last
END_ERROR = 0.35  # relative, of each, so that they overlap
UNEXPLAINED_END = 0.05  # the chance that a track ends inside without having stopped, as in the fit
TURNING_SLOPE = 1.0  # below it, a track is not about to turn
CURL_LENGTH = 8.0  # plane spacings times the secant: the chord of a turn that is two spacings high
KINK = 0.5  # rad, within which hits past a track's end may carry it on
END_SLACK = 4  # distinct z by which the two views of one track may end apart
PLANES_PAST_END = 4  # that are searched, or counted as holes, past a track's last hit
CARRYING_COORDINATES = 4  # two points; one may be noise, or the electron of a decay
