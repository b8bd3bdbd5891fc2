"""A price under an ARCH model or an Euler scheme with Gaussian noise, to a tolerance."""

from typing import Literal

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.answers import Answer, Task, at
from sparsemc._cli.asks import diffusion_price
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.models import FileModel, find_model
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.price import check_model, price

_GAUSSIAN_NOISES = ("truncated-gaussian", "quantized-gaussian")


class Question(schema.PayoffQuestion):
    ask: Literal["arch-price"]
    tol: float = 1e-4


def plan(place: str, question: Question, models: dict[str, FileModel]) -> Task:
    model = find_model(place, question.model, models)
    arch = model.discrete
    noises = [model.settings.noise, *(model.settings.noises or [])]
    gaussian = all(noise is None or noise.type in _GAUSSIAN_NOISES for noise in noises)
    if not (isinstance(arch, ARCH) and gaussian):
        raise InputError(
            f'{place}: "arch-price" needs an ARCH model or an Euler scheme with Gaussian noise; '
            'for a kernel or another noise, ask for "price"'
        )
    payoff = file_payoff(place, question, model, arch.times)
    with at(place):
        checks.positive(question.tol, "tol")
        check_model(arch)
    return lambda: diffusion_price.price_answer(question, price(arch, payoff, question.tol))


def describe(answer: Answer) -> tuple[str, str]:
    return diffusion_price.describe(answer, "the model in discrete time")
