"""The pictures of a model file's chains and answers, for ``sparsemc run --plots``."""

import logging
from collections.abc import Iterable

from sparsemc import plot
from sparsemc._base.errors import SparsemcError
from sparsemc._chain.access import forward_map_of
from sparsemc._cli.asks.bounds import BoundsTask
from sparsemc._cli.asks.compare import CompareTask
from sparsemc._cli.asks.diffusion_price import DiffusionPriceTask
from sparsemc._cli.asks.order import OrderTask
from sparsemc._cli.asks.value import ValueTask
from sparsemc._cli.models import FileModel, Models
from sparsemc._cli.picture_folder import PictureFolder
from sparsemc._cli.questions import PlannedQuestion
from sparsemc._laws.measure import Measure
from sparsemc._transport.hedge import given_points

log = logging.getLogger(__name__)

_MAX_ASSETS_TOGETHER = 3  # With more, the marginals of each asset get a picture of their own.


def draw_file(
    folder: PictureFolder, planned: list[PlannedQuestion], models: Models, chains: Iterable[str]
) -> None:
    """Draw a file that has been answered. `chains` names the models that have a chain."""
    for name in chains:
        _draw_chain(folder, name, models[name])
    for place, question, task in planned:
        title = question.name or place
        try:
            if isinstance(task, BoundsTask):
                _draw_bounds(folder, place, title, task)
            elif isinstance(task, OrderTask):
                _draw_order(folder, place, title, task)
            elif isinstance(task, CompareTask):
                text = {"title": title, "labels": task.names}
                folder.add(f"{place}-violation", plot.violation, task.result, **text)
            elif isinstance(task, ValueTask):
                _draw_exercise(folder, place, title, task)
            elif isinstance(task, DiffusionPriceTask) and task.price.boundary is not None:
                folder.add(f"{place}-boundary", plot.boundary, task.price, title=title)
        except SparsemcError as error:
            # A file that cannot be written is a failure. An answer that cannot be drawn is not.
            if isinstance(error.__cause__, OSError):
                raise
            log.warning("%s has no picture: %s", place, error)


def _draw_chain(folder: PictureFolder, name: str, model: FileModel) -> None:
    chain = model.chain
    stem = f"model-{name:.60}"
    title = f"{name}: marginals of X"
    if model.assets <= _MAX_ASSETS_TOGETHER:
        folder.add(f"{stem}-marginals", plot.marginals, chain, title=title)
    else:
        for asset in range(model.assets):
            picture = f"{stem}-marginals-{asset + 1}"
            folder.add(picture, plot.marginals, chain, asset=asset, title=title)
    title = f"{name}: the grid at time {chain.times[-1]:g}"
    folder.add(f"{stem}-mesh", plot.mesh, chain.marginal(-1), title=title)


def _draw_bounds(folder: PictureFolder, place: str, title: str, task: BoundsTask) -> None:
    for bound in task.bounds:
        stem = f"{place}-{bound.side}"
        heading = f"{title}: the {bound.side}"
        if bound.model is not None and bound.coupling is not None:
            first_points, second_points = given_points(bound.hedge)
            folder.add(
                f"{stem}-coupling",
                plot.coupling,
                Measure(first_points, bound.coupling.sum(axis=1)),
                Measure(second_points, bound.coupling.sum(axis=0)),
                bound.coupling,
                title=f"{heading} model",
                labels=("date 1", "date 2"),
            )
        if not task.dates.shape:
            payoff = task.discounted_payoff
            folder.add(f"{stem}-hedge", plot.hedge, bound, payoff, title=f"{heading} hedge")


def _draw_order(folder: PictureFolder, place: str, title: str, task: OrderTask) -> None:
    a, b = task.measures
    result = task.result
    text = {"title": title, "labels": task.labels}
    folder.add(f"{place}-potentials", plot.potentials, a, b, result.witness, **text)
    if result.coupling is not None:
        folder.add(f"{place}-coupling", plot.coupling, a, b, result.coupling, **text)


def _draw_exercise(folder: PictureFolder, place: str, title: str, task: ValueTask) -> None:
    if task.question.style != "bermudan":
        return
    chain = task.model.chain
    # The picture is of the price. With interest, an undiscounted expectation stops elsewhere.
    no_interest = (forward_map_of(chain).discounts == 1).all()
    if task.question.ask == "price" or no_interest:
        folder.add(f"{place}-exercise", plot.exercise, chain, task.payoff, title=title)
