"""Strassen's linear program on small chains: on their whole paths, or on their marginals."""

import math

from sparsemc._base.errors import NumericalError
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import European, Path
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.compare import MeasurePair, decide, pair_of
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.paths.path_measure import (
    at_dates,
    expected_excess,
    is_tabulable,
    path_count,
    path_law,
)
from sparsemc._order.paths.witnesses import PathFunction
from sparsemc._order.result import ChainResult, OrderResult
from sparsemc._order.witnesses import MeasureWitness, to_max_affine

# Empirical limits on the work. They set the sizes that docs/order.md says are always decided.
_MAX_COORDINATES = 3e6  # of all the paths of one chain
_MAX_BYTES = 1e9
_MAX_PATH_OPERATIONS = 3e10  # in one step of the interior point method, on whole paths
_MAX_MARGINAL_OPERATIONS = 2e9  # the same on marginals, summed over the dates


def affordable_path_laws(a: Chain, b: Chain) -> tuple[Measure, Measure] | None:
    """The laws of whole paths, if Strassen's program on them is within the limits."""
    coordinates = max(path_count(a), path_count(b)) * a.grids[0][0].size * (a.steps + 1)
    if coordinates > _MAX_COORDINATES:
        return None
    laws = path_law(a), path_law(b)
    return laws if _is_affordable(pair_of(*laws)) else None


def decide_on_paths(a: Chain, b: Chain) -> ChainResult | str:
    """The exact verdict, or the reason why there is none."""
    laws = affordable_path_laws(a, b)
    if laws is None:
        return f"too large, with {path_count(a):.3g} and {path_count(b):.3g} paths"
    shape = a.grids[0].shape[1:]
    d = math.prod(shape)
    try:
        result = decide(*laws, pair_of(*laws))
        if result.witness is None:
            return OrderResult(True, result.coupling, result.defect, evidence="coupling", a=a, b=b)
        witness, dates = _on_fewer_dates((a, b), laws, result.witness, d)
    except NumericalError as error:
        return str(error)
    function = PathFunction(to_max_affine(witness, d * len(dates)), dates, shape)
    payoff = Path(function, a.times[dates])
    margin = expected_excess(a, b, payoff)
    if not margin > 0:
        return "its witness is within the rounding of the transition matrices"
    return OrderResult(False, witness=payoff, margin=margin, evidence="witness", a=a, b=b)


def _is_affordable(pair: MeasurePair) -> bool:
    if not isinstance(pair, SpatialPair):
        return True
    return pair.cost.bytes <= _MAX_BYTES and pair.cost.operations <= _MAX_PATH_OPERATIONS


def _on_fewer_dates(
    chains: tuple[Chain, Chain], laws: tuple[Measure, Measure], witness: MeasureWitness, d: int
) -> tuple[MeasureWitness, list[int]]:
    """Drop dates while a witness still exists, until `Chain.expect` can tabulate it."""
    every_date = range(chains[0].steps + 1)
    dates = list(every_date)
    for dropped in every_date:
        if is_tabulable(chains, dates):
            break
        fewer = [k for k in dates if k != dropped]
        shorter = pair_of(at_dates(laws[0], fewer, d), at_dates(laws[1], fewer, d)).witness()
        if shorter is not None:
            witness = shorter
            dates = fewer
    return witness, dates


def marginal_witness(a: Chain, b: Chain) -> tuple[European, float] | None:
    """For chains of several assets: a function of one date that separates, and its margin.

    From the last date backwards, marginals get the exact test while the budget lasts. The others
    get only the cheap one.
    """
    shape = a.grids[0].shape[1:]
    budget = _MAX_MARGINAL_OPERATIONS
    for k in reversed(range(a.steps + 1)):
        pair = SpatialPair(a.marginal(k), b.marginal(k))
        if pair.cost.operations <= budget:
            budget -= pair.cost.operations
            witness = pair.witness()
        else:
            witness = pair.simple_witness()
        if witness is None:
            continue
        function = PathFunction(to_max_affine(witness, math.prod(shape)), [k], shape)
        payoff = European(function, a.times[k])
        margin = expected_excess(a, b, payoff)
        if margin > 0:
            return payoff, margin
    return None
