"""Bounds on the violation, and the projection: python benchmarks/order_bounds.py [PART ...]

The parts are scalar, assets and projection.
"""

import sys
import warnings

import numpy as np
from order_pairs import cev, flat, skew
from timing import seconds, side_by_side

import sparsemc as sm

TARGETS = [
    ("0.2 below 0.21", flat(0.2), flat(0.21), 12, 1e-4),
    ("0.2 below 0.22", flat(0.2), flat(0.22), 12, 1e-4),
    ("0.2 below 0.22", flat(0.2), flat(0.22), 50, 1e-2),
    ("CEV 2 below 2.4", cev(0.2, 0.5), cev(0.24, 0.5), 12, 1e-2),
    ("skew below 1.3 times itself", skew(1), skew(1.3), 12, 5e-2),
    ("0.3 below 0.2", flat(0.3), flat(0.2), 12, 1e-2),
]


def scalar_pair(name: str, models: list[sm.ARCH], scheme: str, tol: float) -> None:
    def build() -> list[sm.Chain]:
        return [sm.build_chain(model, scheme=scheme) for model in models]

    a, b = build()
    ours, building = side_by_side(lambda: sm.convex_order(a, b, tol=tol), build, rounds=3)
    result = sm.convex_order(a, b, tol=tol)
    print(
        f"{name}, {a.steps} steps, {scheme}: {result.holds} at tol {tol:g}, {result.violation}; "
        f"{ours.median / building.median:.1f} times building both (target 10)"
    )


def scalar() -> None:
    for scheme in "dual", "matched":
        for name, first, second, steps, tol in TARGETS:
            scalar_pair(name, [first.euler(1, steps), second.euler(1, steps)], scheme, tol)


def asset_pair(size: int, scheme: str) -> None:
    models = [sm.BlackScholes([100, 100], vol).euler(1, 4) for vol in (0.2, 0.3)]
    a, b = (sm.build_chain(model, size, scheme=scheme) for model in models)
    results = []
    elapsed = seconds(lambda: results.append(sm.convex_order(a, b, tol=1)))
    print(f"Two assets, {size} points, {scheme}: {results[0]} (target 1); {elapsed:.1f} s")


def assets() -> None:
    for size, scheme in (400, "dual"), (1000, "dual"), (2500, "dual"), (2500, "matched"):
        asset_pair(size, scheme)


def conic_projection(x: np.ndarray, y: np.ndarray) -> None:
    """The same quadratic program, given to Clarabel with a like accuracy."""
    import cvxpy

    kernel = cvxpy.Variable((len(x), len(y)), nonneg=True)
    moves = cvxpy.Variable(x.shape)
    marginals = [cvxpy.sum(kernel, axis=axis) == 1 for axis in (0, 1)]
    objective = cvxpy.Minimize(cvxpy.sum_squares(moves))
    problem = cvxpy.Problem(objective, [*marginals, kernel @ y - moves == x])
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def projection() -> None:
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 2))
    sm.project_convex_order(sm.Measure(x[:20]), sm.Measure(y[:20]))  # loads the kernels
    moved = []
    ours = seconds(lambda: moved.append(sm.project_convex_order(sm.Measure(x), sm.Measure(y))))
    peer = seconds(lambda: conic_projection(x[:300], y[:300]))
    print(
        f"Projection of 1,000 atoms below 1,000: distance {moved[0].distance:.4f}, gap "
        f"{moved[0].gap:.1g}; {ours:.1f} s, {ours / peer:.2f} times Clarabel on 300 (target 1)"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.AccuracyWarning)
    for part in scalar, assets, projection:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
