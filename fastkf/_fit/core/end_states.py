"""The result of a pass: the state and its covariance at the first hit and at the last."""

from fastkf._fit import thresholds as limits
from fastkf._fit.core.block import STRAIGHT, Block, FilterMemory, History, QopEstimate, Track
from fastkf._fit.inputs import Options
from fastkf._lanes import Index, Lanes, Mask, Real, inline, is_finite, where
from fastkf._maths.filter import with_dqop_variance
from fastkf._maths.matrix import Matrix, Vector, add_scaled, pack, symmetric, unpack


def _straightened(
    track: Track, state: Vector, fitted: Matrix, assumed: Lanes
) -> tuple[Vector, Matrix]:
    """A straight track has the `assumed` q/p, with an error of 100%."""
    straight = track.mode == STRAIGHT

    def element(i: int, j: int) -> Real:
        if j < 4:
            return fitted[i][j]
        return where(straight, assumed * assumed if i == 4 else 0.0, fitted[i][j])

    return (*state[:4], where(straight, assumed, state[4])), symmetric(5, element)


def _at_first_hit(track: Track, history: History, options: Options) -> tuple[Vector, Matrix]:
    reference, dqop = track.first_reference, QopEstimate(*track.dqop)
    state = add_scaled(add_scaled(reference, 1.0, history.offset), dqop.value, history.sensitivity)
    fitted = with_dqop_variance(unpack(history.covariance), history.sensitivity, dqop.variance)
    # The reference misses the momentum asked for by a hair, unless the track is too long for it.
    reached = abs(reference[4] * options.assumed_momentum - 1) < 10 * limits.STRAIGHT_CHANGE
    return _straightened(
        track, state, fitted, where(reached, 1 / options.assumed_momentum, reference[4])
    )


def _at_last_hit(track: Track) -> tuple[Vector, Matrix]:
    dqop, known = QopEstimate(*track.last_dqop), unpack(track.last_known)
    sensitivity: Vector = (*track.last_sensitivity, 1.0)
    state = add_scaled(track.last_state, dqop.value - QopEstimate(*track.dqop).value, sensitivity)
    # A track that ends nearly flat has left the reference's bounds: its slope is known to 100%.
    flat = [where(t * t > limits.MAX_SLOPE**2, t * t, 0.0) for t in state[2:4]]
    extra = {(2, 2): flat[0], (3, 3): flat[1]}
    covariance = symmetric(5, lambda i, j: known[i][j] + extra.get((i, j), 0.0) if j < 4 else 0.0)
    fitted = with_dqop_variance(covariance, sensitivity, dqop.variance)
    return _straightened(track, state, fitted, track.qop)


def _is_sound(state: Vector, covariance: Matrix, chi2: Lanes) -> Mask:
    sound = is_finite(sum((*state, *pack(covariance)), chi2)) & (state[4] != 0)
    for i in range(5):
        sound = sound & (covariance[i][i] > 0)
    return sound


@inline
def keep_end_states(block: Block, memory: FilterMemory, nodes: Index, options: Options) -> Mask:
    """In mm and GeV, with x and y from the track's origin. Returns whether they are sound."""
    track = Track(block)
    state, covariance = _at_first_hit(track, History(memory.history, nodes - 1), options)
    last_state, last_covariance = _at_last_hit(track)
    track.state, track.covariance = state, pack(covariance)
    track.last_state, track.last_covariance = last_state, pack(last_covariance)
    chi2 = QopEstimate(*track.dqop).chi2
    sound = _is_sound(state, covariance, chi2) & _is_sound(last_state, last_covariance, chi2)
    if block.tracks.dtype.itemsize == 4:
        sound = sound & (track.worst_inflation < limits.SINGLE_INFLATION)
    return sound
