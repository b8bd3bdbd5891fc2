"""Model-free bounds from marginals."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, Sparse, frozen
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._order.line import spread
from sparsemc._order.verdict import check_line_measures, require_order
from sparsemc._transport.result import Bound, Bounds, Hedge
from sparsemc._transport.two_dates import Problem, maximise

_BYTES_A_COLUMN = 900


def mot_bound(marginals: Sequence[Measure], payoff: Function, side: str = "upper") -> Bound:
    """The largest or least ``E payoff(X_0, X_1)`` over all martingales with these marginals.

    Parameters
    ----------
    marginals : two Measures on the line
    payoff : callable
        A vectorised ``payoff(x0, x1)``.
    side : {"upper", "lower"}

    Raises
    ------
    NotInConvexOrder
        If no martingale has these marginals.

    Examples
    --------
    >>> mu, nu = sm.Measure([-1, 1]), sm.Measure([-3, -1, 1, 3])
    >>> bound = sm.mot_bound([mu, nu], lambda x, y: abs(y - x))
    >>> round(bound.value, 9), bound.gap < 1e-9
    (2.0, True)
    """
    checks.choice(side, "side", ("upper", "lower"))
    return _Transport(marginals, payoff).bound(side)


def mot_bounds(marginals: Sequence[Measure], payoff: Function) -> Bounds:
    """Both sides of `mot_bound`, as ``.lower`` and ``.upper``."""
    transport = _Transport(marginals, payoff)
    return Bounds(transport.bound("lower"), transport.bound("upper"))


class _Transport:
    """A checked problem, on the distinct atoms of its marginals."""

    def __init__(self, marginals: Sequence[Measure], payoff: Function) -> None:
        laws = checks.sequence(marginals, "marginals")
        if len(laws) != 2:
            raise InputError(f"marginals must be two Measures, one a date; there are {len(laws)}")
        check_line_measures({f"marginals[{k}]": law for k, law in enumerate(laws)})
        checks.arguments(checks.function(payoff, "payoff"), 2, "two prices, one a date")
        require_order(laws[0], laws[1], (0, 1), "no martingale has these marginals")
        (x, p, self._rows), (y, q, self._columns) = map(_merged, laws)
        what = f"the linear program for {len(x):,} by {len(y):,} points"
        require_memory(_BYTES_A_COLUMN * len(x) * len(y), what, "use fewer points")
        self._column = laws[0].points.ndim == 2
        paths = [a[..., None] if self._column else a for a in np.meshgrid(x, y, indexing="ij")]
        values = checks.evaluate(payoff, paths, (len(x), len(y)), "the payoff")
        self._problem = Problem(x, p, y, q, spread(*laws), values)

    def bound(self, side: str) -> Bound:
        sign, problem = (1 if side == "upper" else -1), self._problem
        solution, cost, gap = maximise(problem._replace(payoff=sign * problem.payoff))
        static = (frozen(sign * solution.phi), frozen(sign * solution.psi))
        holdings = (frozen(sign * solution.delta),)
        hedge = Hedge((problem.x, problem.y), static, holdings, sign * cost + 0.0, self._column)
        coupling = (self._rows @ solution.plan @ self._columns.T).tocsr()
        coupling.sort_indices()
        return Bound(side, hedge.cost, gap, coupling, hedge)


def _merged(law: Measure) -> tuple[Floats, Floats, Sparse]:
    """Distinct atoms, their masses, and the matrix that shares these out among the repeats."""
    points, owners = np.unique(law.points.ravel(), return_inverse=True)
    masses = np.bincount(owners, law.weights).astype(float)
    shares = law.weights / np.where(masses > 0, masses, 1)[owners]
    return frozen(points), masses, csr_array((shares, owners, np.arange(len(owners) + 1)))
