"""Convex order of two models: their chains as laws of whole paths, and the paper's hypotheses."""

from typing import Literal

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, at
from sparsemc._cli.models import FileModel, find_model
from sparsemc._cli.verdicts import in_words, verdict
from sparsemc._models.access import model_shape
from sparsemc._models.discrete import ARCH
from sparsemc._order.models.compare import compare_models
from sparsemc._order.verdict import check_alike, check_same_times, convex_order


class Question(schema.Question):
    ask: Literal["compare"]
    models: list[str]


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    names = question.models
    if len(names) != 2 or not all(names) or question.model is not None:
        raise InputError(f'{place}.models: name two, the lower first, as in ["calm", "wild"]')
    try:
        a, b = (find_model(place, name, models) for name in names)
    except InputError as error:
        raise InputError(str(error).replace(f"{place}.model:", f"{place}.models:", 1)) from None
    with at(f"{place}.models"):
        check_alike(model_shape(a.discrete), model_shape(b.discrete), "the two models")
        check_same_times(a.discrete.times, b.discrete.times)
    return lambda: {"models": names} | _chains(a, b) | {"theory": _theory(a, b)}


def _chains(a: FileModel, b: FileModel) -> Answer:
    result = convex_order(a.chain, b.chain)
    parts = ("evidence", "margin", "proof_margin", "failed_mass")
    return verdict(result) | {p: getattr(result, p) for p in parts} | {"tried": list(result.tried)}


def _theory(a: FileModel, b: FileModel) -> Answer | None:
    """For the noises that the file names, and Gaussian ones where it names none."""
    if not (isinstance(a.discrete, ARCH) and isinstance(b.discrete, ARCH)):
        return None
    first, second = (
        m.chain.noises if m.settings.noise or m.settings.noises else None for m in (a, b)
    )
    found = compare_models(a.discrete, b.discrete, noise_a=first, noise_b=second)
    return {
        "applies": found.applies,
        "sampled": found.sampled,
        "used": list(found.used),
        "failed": list(found.failed),
        "hypotheses": {name: finding._asdict() for name, finding in found.hypotheses.items()},
    }


def describe(answer: Answer) -> tuple[str, str]:
    first, second = answer["models"]
    if answer["holds"] is None:
        said, evidence = f"undecided: {first} may be below {second}", "; ".join(answer["tried"])
    elif answer["coupling"] or answer["witness"]:
        said, evidence = in_words(answer, first, second)
    else:
        said = f"yes: {first} is below {second}"
        evidence = "envelope proof" if answer["evidence"] == "envelope" else "they are identical"
    return f"{said}, as paths", f"Chains: {evidence}. Models: {_theory_in_words(answer['theory'])}"


def _theory_in_words(theory: Answer | None) -> str:
    if theory is None:
        return "the paper's results do not cover kernels"
    found = theory["hypotheses"]
    if theory["applies"]:
        sampled = ", ".join(name for name in theory["used"] if found[name]["sampled"])
        return f"{theory['applies']} applies" + f" (sampled: {sampled})" * bool(sampled)
    name, *others = theory["failed"]
    status = "fails" if found[name]["holds"] is False else "is not known"
    more = f" ({len(others)} more with --json)" * bool(others)
    return f'no result applies, since "{name}" {status}: {found[name]["detail"]}{more}'
