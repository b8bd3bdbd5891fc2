"""Convex order of two chains, as laws of whole paths: the cheapest conclusive method wins."""

import math
from dataclasses import replace
from typing import Any

from sparsemc._base.errors import NumericalError
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import European, Path
from sparsemc._order.measures.compare import decide, pair_of
from sparsemc._order.measures.strassen import SpatialPair
from sparsemc._order.paths.envelope import envelope_proof, obstacle
from sparsemc._order.paths.path_measure import (
    OfPath,
    at_dates,
    expected_excess,
    is_tabulable,
    path_count,
    path_law,
)
from sparsemc._order.paths.search import Search
from sparsemc._order.result import OrderResult, identical
from sparsemc._order.witnesses import LineWitness, MaxAffine

_MOST_COORDINATES = 3e6  # of all the paths of one chain
_MOST_BYTES = 1e9
_MOST_OPERATIONS = 3e10  # in one step of the interior point method, on whole paths
_MOST_FOR_MARGINALS = 2e9  # the same, over all the dates
_JOINT = "functions of all the assets at one date"


def chain_order(a: Chain, b: Chain) -> OrderResult:
    if identical(a, b):
        return OrderResult(True, evidence="identical", a=a, b=b)
    search = Search(a, b)
    tried: list[str] = []
    facts: dict[str, Any] = {"a": a, "b": b}

    def refuted(witness: Any, margin: float, method: str) -> OrderResult:
        record = (*tried, f"{method}: one separates")
        return OrderResult(
            False, None, None, witness, margin, evidence="witness", tried=record, **facts
        )

    # These come first even so, since their witness is the plainest.
    if found := search.best(search.dates()):
        return refuted(*found, "functions of one date")
    tried.append(f"functions of one date: {search.outcome}")

    if reason := obstacle(a, b):
        tried.append(f"envelope proof: does not apply, since {reason}")
    else:
        proof = envelope_proof(a, b)
        facts |= {"proof_margin": proof.margin, "failed_mass": proof.failed_mass}
        if proof.holds:
            record = (*tried, "envelope proof: holds")
            return OrderResult(True, evidence="envelope", tried=record, **facts)
        tried.append(
            f"envelope proof: fails by {-proof.margin:.2g} or more, at states that the first chain "
            f"meets with probability {proof.failed_mass:.2g}"
        )

    for family, trials in (
        ("increments over one step", search.steps),
        ("increments over several steps", search.increments),
        ("averages", search.averages),
        ("extremes", search.extremes),
    ):
        if found := search.best(trials()):
            return refuted(*found, f"functions of {family}")
        tried.append(f"functions of {family}: {search.outcome}")

    method, exact = "Strassen's linear program on whole paths", _on_paths(a, b)
    if isinstance(exact, OrderResult):
        return replace(exact, tried=(*tried, f"{method}: decides"), **facts)
    tried.append(f"{method}: {exact}")
    if found := _on_marginals(a, b):
        return refuted(*found, _JOINT)
    if a.grids[0][0].size > 1:
        tried.append(f"{_JOINT}: none was found that separates")
    return OrderResult(None, margin=search.closest, tried=tuple(tried), **facts)


def _on_paths(a: Chain, b: Chain) -> OrderResult | str:
    """The exact verdict, or why there is none."""
    counts, shape = (path_count(a), path_count(b)), a.grids[0].shape[1:]
    too_many = f"too large, with {counts[0]:.3g} and {counts[1]:.3g} paths"
    d, dates = math.prod(shape), list(range(a.steps + 1))
    if max(counts) * d * len(dates) > _MOST_COORDINATES:
        return too_many
    laws = path_law(a), path_law(b)
    pair = pair_of(*laws)
    if isinstance(pair, SpatialPair) and (
        pair.work[0] > _MOST_BYTES or pair.work[1] > _MOST_OPERATIONS
    ):
        return too_many
    try:
        result = decide(*laws, pair)
        if result.holds:
            return result
        witness = result.witness
        for date in range(a.steps + 1):  # fewer dates make a witness that `expect` can tabulate
            if is_tabulable((a, b), dates):
                break
            fewer = [k for k in dates if k != date]
            if found := pair_of(*(at_dates(law, fewer, d) for law in laws)).witness():
                witness, dates = found, fewer
    except NumericalError as error:
        return str(error)
    f: MaxAffine = (
        witness.as_max_affine(d * len(dates)) if isinstance(witness, LineWitness) else witness
    )
    payoff = Path(OfPath(f, dates, shape), a.times[dates])
    if not (margin := expected_excess(a, b, payoff)) > 0:
        return "its witness is within the rounding of the transition matrices"
    return replace(result, witness=payoff, margin=margin)


def _on_marginals(a: Chain, b: Chain) -> tuple[European, float] | None:
    """In several dimensions, the exact test of as many marginals as there is room for."""
    room = _MOST_FOR_MARGINALS
    for k in range(a.steps, -1, -1) if a.grids[0][0].size > 1 else ():
        pair = SpatialPair(a.marginal(k), b.marginal(k))
        fits = pair.work[1] <= room
        room -= pair.work[1] * fits
        if (f := pair.witness() if fits else pair.simple_witness()) is not None:
            f = f.as_max_affine(len(pair.scales)) if isinstance(f, LineWitness) else f
            payoff = European(OfPath(f, [k], a.grids[0].shape[1:]), a.times[k])
            if (margin := expected_excess(a, b, payoff)) > 0:
                return payoff, margin
    return None
