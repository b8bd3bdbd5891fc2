"""The price of a payoff under a diffusion or an ARCH model, to a tolerance."""

import math
from functools import partial
from itertools import groupby
from typing import Any, overload

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError, ToleranceNotMet
from sparsemc._base.executors import checked_executor, ordered_results
from sparsemc._contracts.builtin import on_a_model
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.measure import Measure
from sparsemc._models.access import model_shape
from sparsemc._models.diffusion import Diffusion
from sparsemc._models.discrete import ARCH, MartingaleKernel
from sparsemc._pricing.arch_chains import chain_prices
from sparsemc._pricing.asian_convolution import mean_prices
from sparsemc._pricing.discretisations.arch_line import ArchHierarchy, fits_a_line
from sparsemc._pricing.discretisations.diffusion_hierarchy import Ladder
from sparsemc._pricing.discretisations.discretisation import TooLarge
from sparsemc._pricing.discretisations.hierarchy import GridHierarchy
from sparsemc._pricing.payoff_batch import Terms, grouped
from sparsemc._pricing.refine import Run, refine
from sparsemc._pricing.result import Price
from sparsemc._pricing.today import differences, follows_spot, opening


@overload
def price(
    diffusion: Diffusion | ARCH, payoff: Payoff, tol: float = ..., *, executor: Any = ...
) -> Price: ...
@overload
def price(
    diffusion: Diffusion | ARCH,
    payoff: list[Any] | tuple[Any, ...],
    tol: float = ...,
    *,
    executor: Any = ...,
) -> list[Price]: ...
def price(
    diffusion: Diffusion | ARCH, payoff: Any, tol: float = 1e-4, *, executor: Any = None
) -> Price | list[Price]:
    """The discounted expectation of a payoff under the model itself, with its Greeks.

    It is found by backward induction on ever finer chains, until they agree to within `tol`.
    Exercise and monitoring are at the payoff's dates only.

    Parameters
    ----------
    diffusion : Diffusion or ARCH
        With one to three assets. An `ARCH` model, such as an Euler scheme, has Gaussian noise.
    payoff : Payoff, or a list of them
        Under a diffusion each needs its dates, which may be any increasing times from 0 on. Under
        an `ARCH` model they are among its times, as on a chain. Payoffs with the same dates share
        their chains.
    tol : float
        The absolute error allowed.
    executor : concurrent.futures.Executor, optional
        Each payoff of a list, or each strip of strikes, is one task for it.

    Returns
    -------
    Price, or a list of them

    Raises
    ------
    ToleranceNotMet
        If that takes too much work. Its `best` is what would have been returned, with larger
        errors.

    Examples
    --------
    >>> P = sm.payoffs
    >>> model = sm.BlackScholes(36, 0.2, rate=0.06)
    >>> found = sm.price(model, P.Bermudan(P.put(40), np.arange(1, 51) / 50), tol=1e-5)
    >>> round(found.value, 4), round(found.delta, 3), found.error <= 1e-5
    (4.4778, -0.696, True)
    >>> round(sm.price(model.euler(horizon=1, steps=50), P.Bermudan(P.put(40))).value, 3)
    4.478
    """
    check_model(diffusion)
    tol = checks.positive(tol, "tol")
    many = isinstance(payoff, list | tuple)
    payoffs = [on_a_model(each) for each in (payoff if many else [payoff])]
    executor = checked_executor(executor)
    if isinstance(diffusion, ARCH) and not fits_a_line(diffusion):
        results = chain_prices(diffusion, payoffs, tol, executor)
    else:
        results = _projected_prices(diffusion, payoffs, tol, executor)
    for place, result in enumerate(results):
        if not result.error <= tol:
            known = (
                f"an error of {result.error:.1e}" if result.error < math.inf else "no known error"
            )
            raise ToleranceNotMet(
                f"{f'payoff[{place}]: ' * many}tol={tol:g} is out of reach; the best value is "
                f"{result.value:.10g}, with {known}. Ask for a larger tol, or use fewer dates",
                results if many else result,
            )
    return results if many else results[0]


def _projected_prices(
    model: Diffusion | ARCH, payoffs: list[Payoff], tol: float, executor: Any
) -> list[Price]:
    """On smooth grids, onto which the payoffs' kinks and jumps are projected."""
    groups = grouped(payoffs, model_shape(model), model.times if isinstance(model, ARCH) else None)
    groups.sort(key=lambda group: group[1].times.tobytes())
    # Each task has the groups that share their chains, or on an executor one group.
    tasks = [[*same] for _, same in groupby(groups, lambda group: group[1].times.tobytes())]
    tasks = tasks if executor is None else [[group] for group in groups]
    work = partial(_book, model, _starts(model), tol)
    found = {
        place: each
        for prices in ordered_results(work, tasks, executor, "prices")
        for place, each in prices.items()
    }
    return [found[place] for place in range(len(payoffs))]


def _hierarchy(model: Diffusion | ARCH, spot: Floats, times: Floats, tol: float) -> GridHierarchy:
    if isinstance(model, ARCH):
        return ArchHierarchy(model, spot, times, tol)
    return Ladder(model, spot, times, tol)


def _book(
    diffusion: Diffusion | ARCH,
    starts: tuple[Floats, Floats],
    tol: float,
    groups: list[tuple[list[int], Terms]],
) -> dict[int, Price]:
    """The prices of groups of payoffs that have the same dates, by their places in the list."""
    found: dict[int, list[Price]] = {place: [] for places, _ in groups for place in places}
    times = groups[0][1].times
    for spot in starts[0]:
        ladder = _hierarchy(diffusion, spot, times, tol) if len(times) else None
        for places, terms in groups:
            for place, each in zip(
                places, _prices(terms, spot, ladder, diffusion._shape), strict=True
            ):
                found[place].append(each)
    return {place: _mixed(prices, starts[1]) for place, prices in found.items()}


def check_model(model: Any) -> None:
    """Refuse a model that `price` cannot take."""
    if isinstance(model, MartingaleKernel):
        raise InputError(
            "price needs a model with Gaussian noise, and a MartingaleKernel has a bounded one of "
            "your choice; use build_chain(model, noise=...).price"
        )
    if not isinstance(model, Diffusion | ARCH):
        raise InputError(
            f"price needs a Diffusion, BlackScholes, CEV or ARCH, not {model!r:.80}; a chain has "
            "its own method price"
        )
    if (d := math.prod(model_shape(model))) > 3:
        raise InputError(f"price takes one to three assets, and the model has {d}")
    if isinstance(model, Diffusion) and not isinstance(model.x0, float | np.ndarray | Measure):
        raise InputError(
            "price needs a spot, or a Measure of spots, and not a continuous law; "
            "voronoi_quantize gives a Measure near it"
        )


def _starts(model: Diffusion | ARCH) -> tuple[Floats, Floats]:
    """The spots ``(n, d)`` and their probabilities."""
    d, x0 = math.prod(model_shape(model)), model.x0
    if isinstance(x0, Measure):
        return x0.points.reshape(-1, d)[x0.weights > 0], x0.weights[x0.weights > 0]
    return np.reshape(x0, (1, d)), np.ones(1)


def _prices(
    terms: Terms, spot: Floats, ladder: GridHierarchy | None, shape: tuple[int, ...]
) -> list[Price]:
    """`ladder` is None if today is the only date."""
    if isinstance(ladder, Ladder) and (found := mean_prices(terms, ladder, shape)) is not None:
        return found
    (initial, paid), d = opening(terms, spot), len(spot)
    numbers, errors = np.full((terms.size, 1 + d + d * d), -np.inf), np.zeros(terms.size)
    levels, states = np.empty((terms.size, 0)), 1
    small = 1e-4 * np.where(spot == 0, 1, np.abs(spot))
    if ladder is not None:
        run = Run(terms, initial, ladder)
        level, errors = refine(run)
        if level < 0:
            raise InputError(
                "even the coarsest chain for this payoff is too large: it remembers too many "
                "numbers, two dates are too close, or the variance is too great. Use fewer dates "
                "or assets"
            )
        numbers, states = run.estimates[level].copy(), run.states
        levels = np.array([each.numbers[:, 0] for each in run.solutions[: level + 1]]).T
        bumps = np.linalg.norm(ladder.moves, axis=1) / 20
        bumps = np.where(bumps > 0, np.minimum(bumps, 500 * small), small)
        if ladder.blind or follows_spot(terms, spot, bumps):
            numbers[:, 1:] = _repriced(terms, ladder, max(level - 1, min(level, 1)), bumps)
        numbers[:, (1, 1 + d, 1 + d + d * d)[ladder.derivatives] :] = math.nan
    if (stops := paid > numbers[:, 0]).any():
        greeks = differences(lambda s: np.nan_to_num(opening(terms, s)[1], neginf=0), spot, small)
        numbers[stops] = np.column_stack([paid, greeks])[stops]
    deltas, gammas = numbers[:, 1 : 1 + d], numbers[:, 1 + d :].reshape(-1, d, d)
    greeks_of = (
        zip(frozen(deltas), frozen(gammas), strict=True)
        if shape
        else zip(deltas.ravel().tolist(), gammas.ravel().tolist(), strict=True)
    )
    rows = zip(numbers[:, 0].tolist(), errors.tolist(), greeks_of, levels.tolist(), strict=True)
    return [Price(value, error, *pair, tuple(seen), states) for value, error, pair, seen in rows]


def _repriced(terms: Terms, ladder: GridHierarchy, level: int, bumps: Floats) -> Floats | float:
    """The Greeks from prices at nearby spots, all on the same level; NaN if that is too large."""

    def worth(spot: Floats) -> Floats:
        run = Run(terms, opening(terms, spot)[0], ladder.moved(spot))
        return run.at(level)[:, 0]

    try:
        return differences(worth, ladder.spot, bumps)
    except TooLarge:
        return math.nan


def _mixed(prices: list[Price], weights: Floats) -> Price:
    """For a random start. The Greeks are for a move of all its points together."""
    if len(prices) == 1:
        return prices[0]

    def mean(name: str) -> Any:
        return sum(w * getattr(p, name) for w, p in zip(weights.tolist(), prices, strict=True))

    states = max(each.states for each in prices)
    return Price(mean("value"), mean("error"), mean("delta"), mean("gamma"), (), states)
