"""Convex order beside its peers: python benchmarks/order.py [share of the full sizes]"""

import sys

import numpy as np
from scipy import optimize, sparse
from timing import seconds, side_by_side

import sparsemc as sm


def centred(points: np.ndarray) -> sm.Measure:
    return sm.Measure(points - points.mean(axis=0))


def clusters(centres: np.ndarray, noise: np.ndarray) -> sm.Measure:
    """Equal masses about the first three centres, and half of that about a fourth."""
    labels = np.arange(len(noise)) % len(centres)
    weights = (np.where(labels < 3, 2, 1)) / np.bincount(labels)[labels]
    law = sm.Measure(centres[labels] + 0.01 * noise, weights / weights.sum())
    return sm.Measure(law.points - law.mean, law.weights)


def line(size: int) -> None:
    rng = np.random.default_rng(0)
    a, b = centred(rng.normal(size=size)), centred(1.5 * rng.normal(size=size))
    ours, sorting = side_by_side(
        lambda: sm.convex_order(a, b), lambda: (a.points.argsort(), b.points.argsort())
    )
    print(f"Line, {size:,} atoms each: {sm.convex_order(a, b)}")
    print(f"  {ours.median:.3f} s, {ours.median / sorting.median:.1f} times argsort of both")


def full_program(a: sm.Measure, b: sm.Measure) -> bool:
    """Strassen's program with every column, by the interior point method of SciPy's HiGHS."""
    rows = sparse.kron(sparse.eye_array(len(a)), np.ones((1, len(b))), format="csr")
    columns = sparse.kron(np.ones((1, len(a))), sparse.eye_array(len(b)))
    moves = (b.points - a.points[:, None]).reshape(-1, a.dimension).T
    matrix = sparse.vstack([rows, columns, *(rows * move for move in moves)])
    wanted = len(a) * np.concatenate([a.weights, b.weights, np.zeros(a.points.size)])
    found = optimize.linprog(np.zeros(rows.shape[1]), A_eq=matrix, b_eq=wanted, method="highs-ipm")
    return bool(found.success)


def plane(size: int) -> None:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, size, 2))
    # Each source is near a side of a triangle, whose middle holds mass that none can reach.
    corners = np.array([[2, 0], [-1, 3**0.5], [-1, -(3**0.5)], [0, 0]])
    for name, a, b in (
        ("well in order", centred(0.5 * x), centred(y)),
        ("barely in order", centred(0.99 * y), centred(y)),
        ("too wide", centred(1.1 * x), centred(y)),
        ("projections in order", clusters(-corners[:3] / 2.1, x), clusters(corners, y)),
    ):
        verdicts: list[bool] = []
        (ours,) = side_by_side(lambda a=a, b=b: sm.convex_order(a, b), rounds=3)
        peer = seconds(lambda a=a, b=b, found=verdicts: found.append(full_program(a, b)))
        print(f"Plane, {size} atoms each, {name}: {sm.convex_order(a, b)}; HiGHS: {verdicts[0]}")
        print(f"  {ours.median:.3f} s, {peer / ours.median:.0f} times faster than the full program")


def chains(size: int) -> None:
    def build() -> list[sm.Chain]:
        models = [sm.BlackScholes(100, vol).euler(1, 12) for vol in (0.2, 0.3)]
        return [sm.build_chain(model, size, noise=sm.TruncatedGaussian(4)) for model in models]

    pair = build()
    ours, building = side_by_side(lambda: sm.convex_order(*pair), build, rounds=5)
    print(f"Black-Scholes at 0.2 and 0.3, {size} points: {sm.convex_order(*pair)}")
    print(f"  {ours.median:.3f} s, {ours.median / building.median:.1f} times building both")


if __name__ == "__main__":
    share = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    line(round(1_000_000 * share**2))
    plane(round(500 * share))
    chains(round(200 * share))
