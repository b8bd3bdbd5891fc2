"""The globally best way to cut weighted points on a line into runs.

Given increasing points x with weights w, we want the cuts ``c_0 < ... < c_runs`` that minimise
``sum_r cost(c_r, c_{r+1})``. The cost of the run from i to j is

    primal:  sum of w_k (x_k - m)^2 over i <= k < j, where m is the mean of the run,
    dual:    sum of w_k (x_k - x_i) (x_j - x_k) over i < k < j.

This is a shortest path with a given number of links. Both costs satisfy the Monge inequality, so
Lagrangian relaxation is exact: each run pays a penalty, the shortest path of any length is found
in O(n log n), and the penalty is tuned until that path has the wanted number of runs. See
Aggarwal, Schieber and Tokuyama, "Finding a minimum-weight k-link path in graphs with the concave
Monge property and applications" (1994).
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused, inline

# These steer the search for the penalty. They change its speed, and not the optimal cost.
_MAX_ATTEMPTS = 200
_GUESSED_ATTEMPTS = 4  # how many penalties come from the power law below; the rest are secants
# The distortion falls like runs^-2, so the penalty, which is its slope, falls like runs^-3.
# Corrections use a slightly larger power (empirical), so that they tend to bracket the target.
_CORRECTION_POWER = 3.5
_GALLOP = 4  # the factor by which a galloping search lengthens its stride

# The first column of the prefix sums, and of the suffix sums, in the table of `_partial_sums`.
_PREFIX = 0
_SUFFIX = 3


def best_cuts(x: Floats, weights: Floats, runs: int, dual: bool) -> Ints:
    """Return the ``runs + 1`` optimal cuts, as indices into the distinct increasing points x.

    For the primal cost, run r is ``x[cuts[r]:cuts[r + 1]]``. For the dual one, the grid is
    ``x[cuts]``, and includes both ends. There are fewer cuts if the points run out.
    """
    last = len(x) - 1 if dual else len(x)
    if runs >= last:
        return np.arange(last + 1)
    x = x - (weights * x).sum()
    sums = _partial_sums(x, weights)
    values = np.empty(last + 1)
    workspace = np.empty((3, last + 1), np.int64)

    # Each of these paths is optimal for its own length, and the wanted length lies between them.
    wanted = runs + 1
    few = np.array([0, last])
    many = np.arange(last + 1)
    penalty = 2 * _path_cost(x, sums, dual, few) / runs**3
    for attempt in range(_MAX_ATTEMPTS):
        if len(few) == wanted:
            return few
        if len(many) == wanted:
            return many
        use_secant = attempt >= _GUESSED_ATTEMPTS
        if use_secant:
            saving = _path_cost(x, sums, dual, few) - _path_cost(x, sums, dual, many)
            penalty = saving / (len(many) - len(few))
        start = _shortest_path(x, sums, dual, penalty, values, workspace)
        path = workspace[1, start:].copy()
        if len(few) < len(path) <= wanted:
            few = path
        elif wanted < len(path) < len(many):
            many = path
        elif use_secant:
            break  # both paths are optimal for this penalty
        penalty *= ((len(path) - 1) / runs) ** _CORRECTION_POWER
    return _splice(few, many, wanted)


def _partial_sums(x: Floats, weights: Floats) -> Floats:
    """Tabulate the sums of ``w``, ``w x`` and ``w x^2`` before each cut, and then after it.

    A run is summed from the nearer tail, so that a light tail keeps its digits.
    """
    terms = weights[:, None] * x[:, None] ** np.arange(3)
    zero = np.zeros((1, 3))
    prefixes = np.vstack([zero, terms.cumsum(axis=0)])
    suffixes = np.vstack([terms[::-1].cumsum(axis=0)[::-1], zero])
    return np.hstack([prefixes, suffixes])


def _splice(few: Ints, many: Ints, wanted: int) -> Ints:
    """Join the start of `many` to the end of `few`, to make a path with `wanted` cuts.

    The join is where a run of `many` lies within one of `few`. If both paths are optimal for one
    penalty, the Monge inequality shows that the joined path is too.
    """
    extra = wanted - len(few)
    shifted = many[extra : extra + len(few)]
    nested = (few[:-1] <= shifted[:-1]) & (shifted[1:] <= few[1:])
    join = int(np.argmax(nested))
    return np.concatenate([many[: join + extra + 1], few[join + 1 :]])


@inline
def _run_cost(x: Floats, sums: Floats, dual: bool, i: int, j: int) -> float:
    first = i + 1 if dual else i
    nearer_the_left = sums[j, _PREFIX] < sums[first, _SUFFIX]
    side = _PREFIX if nearer_the_left else _SUFFIX
    sign = 1.0 if nearer_the_left else -1.0
    mass = sign * (sums[j, side] - sums[first, side])
    moment = sign * (sums[j, side + 1] - sums[first, side + 1])
    square = sign * (sums[j, side + 2] - sums[first, side + 2])
    if dual:
        return float((x[i] + x[j]) * moment - square - x[i] * x[j] * mass)
    return float(square - moment * moment / mass) if mass > 0 else 0.0


@fused
def _path_cost(x: Floats, sums: Floats, dual: bool, path: Ints) -> float:
    total = 0.0
    for run in range(len(path) - 1):
        total += _run_cost(x, sums, dual, path[run], path[run + 1])
    return total


@fused
def _shortest_path(
    x: Floats, sums: Floats, dual: bool, penalty: float, values: Floats, workspace: Ints
) -> int:
    """Find the best cuts if each run pays `penalty`: the least-weight subsequence problem.

    ``values[j]`` becomes the least cost of reaching the cut j. The path is left at the end of
    ``workspace[1]``, and the index of its first cut is returned.
    """
    predecessor = workspace[0]
    # A queue of the cuts that may yet be a predecessor. Between `head` and `tail`, candidates[k]
    # is the best one for the cuts from best_from[k] up to best_from[k + 1].
    candidates = workspace[1]
    best_from = workspace[2]
    last = len(values) - 1
    head = 0
    tail = 1
    values[0] = 0.0
    candidates[0] = 0
    best_from[0] = 1
    for j in range(1, last + 1):
        while head + 1 < tail and best_from[head + 1] <= j:
            head += 1
        predecessor[j] = candidates[head]
        values[j] = values[predecessor[j]] + _run_cost(x, sums, dual, predecessor[j], j) + penalty
        # Drop the candidates that j beats everywhere, and then queue j if it is ever the best.
        while j < last:
            start = max(best_from[tail - 1], j + 1)
            crossover = _crossover(x, sums, dual, values, candidates[tail - 1], j, start)
            if crossover > start or tail == head + 1:
                if crossover <= last:
                    candidates[tail] = j
                    best_from[tail] = crossover
                    tail += 1
                break
            tail -= 1
    return _trace_back(predecessor, candidates)


@inline
def _crossover(
    x: Floats, sums: Floats, dual: bool, values: Floats, i: int, j: int, start: int
) -> int:
    """Find the first cut from `start` on for which j is as good a predecessor as the earlier i.

    It is usually near, so the search gallops before it bisects. ``len(values)`` means none.
    """
    low = start
    high = len(values)
    probe = start
    stride = 1
    while low < high:
        through_i = values[i] - values[j] + _run_cost(x, sums, dual, i, probe)
        if through_i >= _run_cost(x, sums, dual, j, probe):
            high = probe
        else:
            low = probe + 1
        stride *= _GALLOP
        probe = min(low + stride, (low + high) // 2)
    return low


@inline
def _trace_back(predecessor: Ints, path: Ints) -> int:
    """Write the path to the last cut at the end of `path`, and return the index of its start."""
    position = len(path) - 1
    path[position] = position
    while path[position] > 0:
        position -= 1
        path[position] = predecessor[path[position + 1]]
    return position
