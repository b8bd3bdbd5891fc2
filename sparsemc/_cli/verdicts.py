"""A verdict on convex order, as JSON data and in words.

"Yes" is backed by a martingale coupling of the two laws. "No" is backed by a witness: a convex
function that is worth more under the first.
"""

from collections.abc import Sequence

from sparsemc._cli.answers import Answer, Wording
from sparsemc._order.result import OrderResult
from sparsemc._order.witnesses import LineWitness, MaxAffine

_MAX_DATES_LISTED = 4  # A longer list is shown by its ends.


def verdict_data(result: OrderResult) -> Answer:
    answer: Answer = {"holds": result.holds, "coupling": None, "witness": None}
    if result.coupling is not None:
        answer["coupling"] = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    if result.witness is not None:
        answer["witness"] = {**_witness_data(result), "margin": result.margin}
    return answer


def _witness_data(result: OrderResult) -> Answer:
    """The witness in full, as a formula that a model file accepts, and in short."""
    witness = result.witness
    if isinstance(witness, LineWitness):
        variable = "X" if result.a.dimension == 1 else f"X[{(witness.axis or 0) + 1}]"
        formula = witness.formula(variable)
        return {"formula": formula, "summary": formula}
    if isinstance(witness, MaxAffine):
        variables = [f"X[{axis + 1}]" for axis in range(result.a.dimension)]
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


def describe_verdict(answer: Answer, first: str, second: str) -> Wording:
    """A verdict that has a coupling or a witness. `first` and `second` name the two laws."""
    if coupling := answer["coupling"]:
        return Wording(
            f"yes: {first} is below {second}",
            f"martingale coupling, {coupling['nonzeros']:,} non-zeros, "
            f"defect {coupling['defect']:.1e}",
        )
    witness = answer["witness"]
    return Wording(
        f"no: {first} is not below {second}",
        f"{witness['summary']} is worth {witness['margin']:.6g} more under the first",
    )
