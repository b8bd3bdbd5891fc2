"""A proof that one scalar martingale chain A is below another, B, for every convex path functional.

For the row of a transition matrix at the state x, with quantile function Q, let ``H(x, u)`` be the
integral of ``x - Q`` over ``[0, u]``. It is concave in the level u, and one row is below another of
the same mean if its H is. Suppose that the starts are in order, and that at each step ``H_A(a, u)``
is at most the lower convex envelope of ``b -> H_B(b, u)``, taken at a. Then A's row at a is below
every mixture of B's quantile functions whose states average to a. By backward induction, A's value
function is below the convex envelope of B's, whatever the convex functional.

The condition is sufficient and not necessary. Where it fails, the same argument covers A stopped on
reaching those states.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import EPS, Bools, Floats, Ints, Sparse
from sparsemc._base.errors import NumericalError
from sparsemc._base.jit import kernel
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._numerics.broken_line import LOWER, write_hull
from sparsemc._order.measures.line import TOLERANCE, SortedPair, spread

_MAX_DRIFT = 1e-11  # as a share of a row's scale; this is what the rows of build_chain promise
# As a share of the spread: both chains' drifts and twice the condition's slack, each of which is
# measured against at most three spreads, and the stopped mass.
_ALLOWED_PER_STEP = 3 * (2 * _MAX_DRIFT + 2 * TOLERANCE) + TOLERANCE
_ROUNDING = 16 * EPS  # the relative error of a few operations
_TINY = 1e-300  # allows for numbers so small that their rounding is not relative
_PAST_THE_MEDIAN = 0.5 + 1e-9  # the two halves of the levels overlap, so rounding leaves no gap
# These two are empirical, and affect only the speed. After changing one, run benchmarks/order.py.
_FIRST_LEVELS = 64  # the number of levels u in the first round
_MAX_TABLE_ENTRIES = 2_000_000  # levels times states, in later rounds


@dataclass(frozen=True)
class EnvelopeProof:
    """How the proof went.

    `margin` is the least of ``envelope - H_A`` that was computed, and `failed_mass` the probability
    that A meets a state where that is negative. The proof holds if stopping there is only rounding.
    """

    holds: bool
    margin: float
    failed_mass: float


def envelope_obstacle(a: Chain, b: Chain) -> str | None:
    """Why the proof does not apply, if it does not."""
    if a.grids[0][0].size > 1:
        return "the chains are not scalar"
    if SortedPair(a.marginal(0), b.marginal(0)).witness() is not None:
        return "the starts are not in order"
    for k in range(a.steps):
        scale = spread(a.marginal(k + 1), b.marginal(k + 1))
        for name, chain in (("first", a), ("second", b)):
            if _has_drift(chain, k, scale):
                return f"the {name} chain is not a martingale from time {chain.times[k]:g}"
    return None


def envelope_proof(a: Chain, b: Chain) -> EnvelopeProof:
    """Test the condition at every step. The chains must have no `envelope_obstacle`."""
    if a.steps == 0:
        return EnvelopeProof(holds=True, margin=0.0, failed_mass=0.0)
    # A's mass at each state is split into that which has met a failure and that which has not.
    running = masses_of(a)[0]
    stopped = np.zeros(len(running))
    margin = np.inf
    failed_mass = 0.0
    distance = 0.0  # a bound on the mean distance between A and A stopped
    for k, matrix in enumerate(a.transitions):
        scale = spread(a.marginal(k + 1), b.marginal(k + 1))
        failed, step_margin = _test_step(a, b, k, scale)
        margin = min(margin, step_margin)
        failed_mass += float(running[failed].sum())
        stopped = stopped + np.where(failed, running, 0)
        running = np.where(failed, 0, running)
        rows, moves = _moves(matrix, a.grids[k].ravel(), a.grids[k + 1].ravel())
        distance += float(stopped[rows] @ (matrix.data * np.abs(moves)))
        running = running @ matrix
        stopped = stopped @ matrix
    return EnvelopeProof(distance <= TOLERANCE * scale, margin, failed_mass)


def envelope_holds(a: Chain, b: Chain) -> bool:
    """Whether the proof applies, passes its own recheck, and holds."""
    try:
        return envelope_obstacle(a, b) is None and envelope_proof(a, b).holds
    except NumericalError:
        return False


def envelope_allowance(a: Chain, b: Chain, known_to_hold: bool = False) -> float:
    """The violation that the proof takes for rounding, or infinity if it does not hold."""
    if not (known_to_hold or envelope_holds(a, b)):
        return np.inf
    scales = [spread(a.marginal(k), b.marginal(k)) for k in range(a.steps + 1)]
    return _ALLOWED_PER_STEP * sum(scales)


def _has_drift(chain: Chain, k: int, scale: float) -> bool:
    """Whether the row of some state that has mass misses its mean by more than rounding."""
    matrix = chain.transitions[k]
    x = chain.grids[k].ravel()
    rows, moves = _moves(matrix, x, chain.grids[k + 1].ravel())
    drifts = np.bincount(rows, matrix.data * moves, len(x))
    mean_moves = np.bincount(rows, matrix.data * np.abs(moves), len(x))
    allowed = _MAX_DRIFT * (scale + mean_moves) + _ROUNDING * np.abs(x)
    return bool(((np.abs(drifts) > allowed) & (masses_of(chain)[k] > 0)).any())


def _moves(matrix: Sparse, sources: Floats, targets: Floats) -> tuple[Ints, Floats]:
    """For each entry of a transition matrix: its row, and the change of state."""
    rows = np.repeat(np.arange(len(sources)), np.diff(matrix.indptr))
    return rows, targets[matrix.indices] - sources[rows]


def _test_step(a: Chain, b: Chain, k: int, scale: float) -> tuple[Bools, float]:
    """The states of A at which the condition fails in step k, and the least margin."""
    failed = np.zeros(len(a.grids[k]), np.bool_)
    margin = np.inf
    for sign in (1, -1):  # each half of the levels is taken from its own tail, to keep its digits
        rows_a = _IntegratedQuantiles(a, k, sign)
        rows_b = _IntegratedQuantiles(b, k, sign)
        failed_rows, half_margin = _test_lower_half(rows_a, rows_b, scale)
        failed[rows_a.states[failed_rows]] = True
        margin = min(margin, half_margin)
    return failed, margin


class _IntegratedQuantiles:
    """The function H of ``sign * X`` in step k, which is piecewise linear in u.

    There is a row for each state that has mass, in increasing order: `states` are their indices in
    the grid, and `x` their values. `u`, `h` and `rows` list the breakpoints and the row of each.
    Those of row i are from ``offsets[i]`` to ``offsets[i + 1]``.
    """

    def __init__(self, chain: Chain, k: int, sign: int) -> None:
        sources = sign * chain.grids[k].ravel()
        targets = sign * chain.grids[k + 1].ravel()
        reached = np.flatnonzero(masses_of(chain)[k] > 0)
        self.states = reached[sources[reached].argsort()]
        self.x = sources[self.states]
        ascending = targets.argsort()
        matrix = chain.transitions[k][self.states][:, ascending]
        matrix.sort_indices()
        self.offsets = matrix.indptr
        self.rows, moves = _moves(matrix, self.x, targets[ascending])
        self.u = _accumulate_rows(self.offsets, matrix.data.copy())
        self.h = _accumulate_rows(self.offsets, matrix.data * -moves)

    def table(self, levels: Floats) -> tuple[Floats, Floats]:
        """The distinct states, and H with shape ``(levels, states)``. Repeats give their least."""
        # Each row starts with the breakpoint (0, 0), which moves the later rows along.
        u = np.insert(self.u, self.offsets[:-1], 0)
        h = np.insert(self.h, self.offsets[:-1], 0)
        offsets = (self.offsets + np.arange(len(self.offsets))).tolist()
        table = np.empty((len(self.x), len(levels)))
        for i in range(len(table)):
            row = slice(offsets[i], offsets[i + 1])
            table[i] = np.interp(levels, u[row], h[row])
        states, first_rows = np.unique(self.x, return_index=True)
        if len(states) < len(table):
            table = np.minimum.reduceat(table, first_rows)
        return states, table.T.copy()


def _test_lower_half(
    a: _IntegratedQuantiles, b: _IntegratedQuantiles, scale: float
) -> tuple[Bools, float]:
    """The rows of A where the condition fails for some u up to a half, and the least margin.

    The envelope is concave in u, so it is enough to test the breakpoints of A's rows, and its
    chords between a few levels prove most of them. The others supply the levels of the next round.
    """
    row_sizes = np.maximum.reduceat(np.abs(a.h), a.offsets[:-1])
    slack = TOLERANCE * (scale + row_sizes) + _ROUNDING * np.abs(a.x)
    # A state beyond B's cannot be an average of them. It fails by its distance from them.
    x = a.x.clip(b.x[0], b.x[-1])
    overshoot = np.abs(a.x - x)
    failed = overshoot > slack
    least_margin = -float(overshoot.max()) if failed.any() else np.inf

    pending = np.flatnonzero((a.u <= _PAST_THE_MEDIAN) & (a.h > 0) & ~failed[a.rows])
    max_levels = max(_FIRST_LEVELS, _MAX_TABLE_ENTRIES // len(b.x))
    level_count = _FIRST_LEVELS
    worst_levels = np.empty(0)
    while len(pending):
        u = a.u[pending]
        rows = a.rows[pending]
        levels = np.union1d(_order_statistics(u, level_count), np.append(worst_levels, 0))
        bounds, is_exact = _envelope_bounds(b, levels, x, rows, u)
        margins = bounds - a.h[pending]
        falls_short = margins < -slack[rows]
        failed[rows[falls_short & is_exact]] = True
        least_margin = min(least_margin, float(margins[is_exact | ~falls_short].min()))

        # Each row's worst breakpoint becomes a level, so that a row that fails does so soon.
        undecided = np.flatnonzero(falls_short & ~failed[rows])
        undecided = undecided[margins[undecided].argsort()]
        _, worst_of_row = np.unique(rows[undecided], return_index=True)
        worst_levels = u[undecided[worst_of_row[:max_levels]]]
        pending = pending[undecided]
        level_count = min(2 * level_count, max_levels)
    return failed, least_margin


def _order_statistics(values: Floats, count: int) -> Floats:
    """At most `count` of the values, evenly spaced in rank from the least to the greatest."""
    ranks = np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)
    return np.asarray(np.sort(values)[ranks])


def _envelope_bounds(
    b: _IntegratedQuantiles, levels: Floats, x: Floats, rows: Ints, u: Floats
) -> tuple[Floats, Bools]:
    """Lower bounds on B's envelope at the points ``(x[rows], u)``, and which of them are exact.

    They are bilinear interpolants. The envelope is linear in x between B's states, and concave in u
    between the levels, so a bound is exact where u is a level.
    """
    states, table = b.table(levels)
    envelopes = _checked_envelopes(states, table)

    right = np.searchsorted(states, x)[rows]
    left = np.maximum(right - 1, 0)
    widths = np.where(right > 0, states[right] - states[left], 1)
    left_weight = (states[right] - x[rows]) / widths
    right_weight = np.where(right > 0, (x[rows] - states[left]) / widths, 1)

    upper = np.searchsorted(levels, u).clip(min=1)
    lower = upper - 1
    at_lower = left_weight * envelopes[lower, left] + right_weight * envelopes[lower, right]
    at_upper = left_weight * envelopes[upper, left] + right_weight * envelopes[upper, right]
    lower_weight = (levels[upper] - u) / (levels[upper] - levels[lower])
    return lower_weight * at_lower + (1 - lower_weight) * at_upper, lower_weight == 0


def _checked_envelopes(states: Floats, table: Floats) -> Floats:
    """Convex minorants of the table's rows. Nothing else about the kernel's answer is relied on."""
    # The hull multiplies differences of states by differences of H, which could overflow or vanish.
    # Dividing the states by a power of 2 prevents that, and changes no digit.
    _, exponent = np.frexp(np.abs(states).max())
    envelopes = _lower_envelopes(np.ldexp(states, -exponent), table)
    widths = states[2:] - states[:-2]
    left_weight = (states[2:] - states[1:-1]) / widths
    right_weight = (states[1:-1] - states[:-2]) / widths
    chords = left_weight * envelopes[:, :-2] + right_weight * envelopes[:, 2:]
    sizes = np.abs(envelopes[:, :-2]) + np.abs(envelopes[:, 2:]) + _TINY
    is_below = (envelopes <= table).all()
    is_convex = (envelopes[:, 1:-1] <= chords + _ROUNDING * sizes).all()
    if not (is_below and is_convex):
        raise NumericalError("a convex envelope failed its recheck")
    return envelopes


@kernel
def _accumulate_rows(offsets: Ints, values: Floats) -> Floats:
    """Replace the entries of each row of a CSR matrix by their running sums, and return them."""
    for i in range(len(offsets) - 1):
        for k in range(offsets[i] + 1, offsets[i + 1]):
            values[k] += values[k - 1]
    return values


@kernel
def _lower_envelopes(x: Floats, table: Floats) -> Floats:
    """The lower convex envelope of each row, at increasing x."""
    envelopes = table.copy()
    vertices = np.empty(len(x), np.int64)
    for row in envelopes:
        count = write_hull(x, row, LOWER, vertices)
        for edge in range(count - 1):
            i = vertices[edge]
            j = vertices[edge + 1]
            width = x[j] - x[i]
            for k in range(i + 1, j):
                chord = (x[j] - x[k]) / width * row[i] + (x[k] - x[i]) / width * row[j]
                row[k] = min(row[k], chord)
    return envelopes
