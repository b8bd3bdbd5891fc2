"""A verdict on convex order, as JSON data and in words.

"Yes" is backed by a martingale coupling of the two laws. "No" is backed by a witness: a convex
function that is worth more under the first. With a tolerance, either may rest on the bounds on the
violation instead.
"""

import math
from collections.abc import Sequence
from typing import Any

from sparsemc._chain.chain import Chain
from sparsemc._cli.answers import Answer, Wording
from sparsemc._order.result import WITHIN_ROUNDING, WITHIN_TOL, ChainResult, MeasureResult
from sparsemc._order.witnesses import LineWitness, MaxAffine, Straddle

_MAX_DATES_LISTED = 4  # A longer list is shown by its ends.


def verdict_data(result: MeasureResult | ChainResult) -> Answer:
    answer: Answer = {"holds": result.holds, "coupling": None, "witness": None}
    if result.coupling is not None:
        answer["coupling"] = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    shape = result.a.grids[0].shape if isinstance(result.a, Chain) else result.a.points.shape
    dimension = math.prod(shape[1:])
    if result.witness is not None:
        answer["witness"] = {**_witness_data(result.witness, dimension), "margin": result.margin}
    violation = result.violation
    answer["evidence"] = result.evidence
    answer["tol"] = result.tol
    answer["violation"] = {
        "lower": violation.lower,
        "upper": violation.upper,
        "witness": _witness_data(violation.witness, dimension) if violation.lower > 0 else None,
    }
    return answer


def _witness_data(witness: Any, dimension: int) -> Answer:
    """The witness in full, as a formula that a model file accepts, and in short."""
    if isinstance(witness, LineWitness | Straddle):
        variable = "X" if dimension == 1 else f"X[{(witness.axis or 0) + 1}]"
        formula = witness.formula(variable)
        return {"formula": formula, "summary": formula}
    if isinstance(witness, MaxAffine):
        variables = [f"X[{axis + 1}]" for axis in range(dimension)]
        return {"formula": witness.formula(variables), "summary": witness.summary(variables)}
    # Between two chains, the witness is a payoff of the path.
    return {
        "formula": witness.f.formula(),
        "summary": f"{witness.f!r} at {_listed_dates(witness.dates)}",
        "dates": list(witness.dates),
    }


def _listed_dates(dates: Sequence[float]) -> str:
    texts = [f"{date:g}" for date in dates]
    if len(texts) > _MAX_DATES_LISTED:
        texts = [*texts[:2], "...", texts[-1]]
    return ", ".join(texts)


def describe_violation(answer: Answer) -> str:
    return "from {lower:.3g} to {upper:.3g}".format_map(answer["violation"])


def describe_verdict(answer: Answer, first: str, second: str) -> Wording:
    """A verdict in words. `first` and `second` name the two laws."""
    if answer["holds"] is None:
        reasons = [f"the violation is {describe_violation(answer)}", *answer.get("tried", [])]
        return Wording(f"undecided: {first} may be below {second}", "; ".join(reasons))
    if answer["holds"]:
        return Wording(f"yes: {first} is below {second}", _describe_proof(answer))
    witness = answer["witness"]
    return Wording(
        f"no: {first} is not below {second}",
        f"{witness['summary']} is worth {witness['margin']:.6g} more under the first",
    )


def _describe_proof(answer: Answer) -> str:
    evidence = answer["evidence"]
    if evidence in (WITHIN_TOL, WITHIN_ROUNDING):
        return f"{evidence}, as the violation is at most {answer['violation']['upper']:.3g}"
    if coupling := answer["coupling"]:
        return (
            f"martingale coupling, {coupling['nonzeros']:,} non-zeros, "
            f"defect {coupling['defect']:.1e}"
        )
    return "envelope proof" if evidence == "envelope" else "they are identical"
