"""A price under the diffusion itself, with its Greeks."""

from typing import Literal

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._cli.answers import Answer, Task, Wording
from sparsemc._cli.asks.prices import PriceQuestion, describe_price, price_data
from sparsemc._cli.contracts import build_payoff, payment_schedule
from sparsemc._cli.messages import located
from sparsemc._cli.models import FileModel, Models, find_model
from sparsemc._contracts.payoff import checked_dates
from sparsemc._pricing.payoff_batch import grouped
from sparsemc._pricing.price import check_model, price
from sparsemc._pricing.sensitivities import checked_greeks


class DiffusionPriceQuestion(PriceQuestion):
    ask: Literal["diffusion-price"]


def plan(place: str, question: DiffusionPriceQuestion, models: Models) -> Task:
    model = find_model(place, question.model, models)
    diffusion = model.diffusion
    if diffusion is None:
        raise InputError(
            f"{place}: the model is in discrete time, not a diffusion; "
            'ask for "arch-price", "price" or "bracket"'
        )
    dated = question if question.has_payments else _with_default_dates(place, question, model)
    payoff = build_payoff(place, dated, model, _times(place, dated))
    # These are the checks of `price`, made now so that a mistake is found before any work.
    with located(place):
        checks.positive(question.tol, "tol")
        check_model(diffusion)
        checked_greeks(question.greeks, diffusion)
        grouped([payoff], model.shape)
    return lambda: price_data(
        question, price(diffusion, payoff, question.tol, greeks=question.greeks)
    )


def _times(place: str, question: PriceQuestion) -> Floats:
    """A diffusion has no times of its own, so the payoff's dates serve as them."""
    if question.has_payments:
        return np.array(payment_schedule(place, question))
    dates = question.dates if question.expiry is None else [question.expiry]
    with located(place):
        return np.array(checked_dates(dates))


def _with_default_dates(place: str, question: PriceQuestion, model: FileModel) -> PriceQuestion:
    """Dates that are left out are those of the Euler scheme, as for the other questions."""
    if question.style == "european":
        if question.expiry is not None:
            return question
        if model.horizon is None:
            raise InputError(f"{place}.expiry: this key is required here")
        return question.model_copy(update={"expiry": model.horizon})
    if question.dates is not None:
        return question
    # An Asian never has default dates, since contracts differ on whether today counts.
    if not model.has_steps or question.style == "asian":
        raise InputError(f"{place}.dates: this key is required here")
    return question.model_copy(update={"dates": model.discrete.times.tolist()})


def describe(answer: Answer) -> Wording:
    return describe_price(answer, "the diffusion")
