"""A verdict on convex order as JSON data, and in words."""

from sparsemc._cli.answers import Answer
from sparsemc._order.result import OrderResult
from sparsemc._order.witnesses import LineWitness, MaxAffine


def verdict(result: OrderResult) -> Answer:
    coupling = witness = None
    if result.coupling is not None:
        coupling = {"nonzeros": result.coupling.nnz, "defect": result.defect}
    if result.witness is not None:
        witness = _witness(result) | {"margin": result.margin}
    return {"holds": result.holds, "coupling": coupling, "witness": witness}


def _witness(result: OrderResult) -> Answer:
    f = result.witness
    if isinstance(f, LineWitness):
        text = f.formula("X" if result.a.dimension == 1 else f"X[{(f.axis or 0) + 1}]")
        return {"formula": text, "summary": text}
    if isinstance(f, MaxAffine):
        names = [f"X[{axis + 1}]" for axis in range(result.a.dimension)]
        return {"formula": f.formula(names), "summary": f.summary(names)}
    dates = [f"{date:g}" for date in f.dates]
    when = ", ".join(dates if len(dates) <= 4 else [*dates[:2], "...", dates[-1]])
    text = f.f.formula()
    return {"formula": text, "summary": f"{f.f!r} at {when}", "dates": list(f.dates)}


def in_words(answer: Answer, first: str, second: str) -> tuple[str, str]:
    """The verdict of a pair that was decided by a coupling or a witness, and that evidence."""
    if coupling := answer["coupling"]:
        evidence = f"martingale coupling, {coupling['nonzeros']:,} non-zeros"
        return f"yes: {first} is below {second}", f"{evidence}, defect {coupling['defect']:.1e}"
    witness = answer["witness"]
    evidence = f"{witness['summary']} is worth {witness['margin']:.6g} more under the first"
    return f"no: {first} is not below {second}", evidence
