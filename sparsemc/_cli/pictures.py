"""``--plots DIR``: the pictures of a model file's chains and questions."""

import logging
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from sparsemc import plot
from sparsemc._base.atomic import make_folder, replacing
from sparsemc._base.errors import SparsemcError
from sparsemc._chain.access import forward_map_of
from sparsemc._cli import schema
from sparsemc._cli.asks.bounds import Transport
from sparsemc._cli.contracts import file_payoff
from sparsemc._cli.marginals import two_laws
from sparsemc._cli.models import FileModel, find_model
from sparsemc._cli.questions import Planned
from sparsemc._laws.measure import Measure
from sparsemc._order.verdict import convex_order
from sparsemc._plot.canvas import library, size
from sparsemc._transport.hedge import given_points

log = logging.getLogger(__name__)


class Album:
    """A folder of pictures. Make it before the work, since it checks that they can be drawn."""

    def __init__(self, folder: Path) -> None:
        self._figure = library("figure").Figure  # not pyplot's, which might open a window
        self._folder, self._names = folder, list[str]()
        make_folder(folder)

    def add(self, name: str, draw: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        """Write ``draw(*arguments, **options)``, a function of `sparsemc.plot`, as NAME.png."""
        stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")
        while f"{stem}.png" in self._names:
            stem = f"{stem}-{len(self._names) + 1}"
        figure = draw(*arguments, figure=self._figure(layout="constrained"), **options)
        figure.set_size_inches(size(*figure.axes[0].get_gridspec().get_geometry()))
        with replacing(self._folder / f"{stem}.png") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box
            figure.savefig(file, format="png", dpi=130)
        self._names.append(f"{stem}.png")

    def summary(self) -> str:
        return ", ".join(self._names) or "there was nothing to draw"


def draw_file(
    album: Album, plans: list[Planned], models: dict[str, FileModel], chains: Iterable[str]
) -> None:
    """For a file whose questions have been answered, and the names of its models with chains."""
    for name in chains:
        model = models[name]
        chain, stem = model.chain, f"model-{name:.60}"
        for asset in [None] if model.assets <= 3 else range(model.assets):
            suffix = "" if asset is None else f"-{asset + 1}"
            title = f"{name}: marginals of X"
            album.add(f"{stem}-marginals{suffix}", plot.marginals, chain, asset=asset, title=title)
        title = f"{name}: the grid at time {chain.times[-1]:g}"
        album.add(f"{stem}-mesh", plot.mesh, chain.marginal(-1), title=title)
    for place, question, task in plans:
        try:
            if isinstance(task, Transport):
                _draw_bounds(album, place, task)
            else:
                _draw_question(album, place, question, models)
        except SparsemcError as error:
            if isinstance(error.__cause__, OSError):
                raise
            log.warning("%s has no picture: %s", place, error)


def _draw_bounds(album: Album, place: str, task: Transport) -> None:
    for bound in task.bounds:
        stem, title = f"{place}-{bound.side}", f"{task.question.name or place}: the {bound.side}"
        if bound.model is not None and bound.coupling is not None:
            x, y = given_points(bound.hedge)
            a, b = (Measure(z, bound.coupling.sum(axis=axis)) for z, axis in ((x, 1), (y, 0)))
            text = {"title": f"{title} model", "labels": ("date 1", "date 2")}
            album.add(f"{stem}-coupling", plot.coupling, a, b, bound.coupling, **text)
        if not task.dates.shape:
            album.add(f"{stem}-hedge", plot.hedge, bound, task.paid, title=f"{title} hedge")


def _draw_question(album: Album, place: str, question: Any, models: dict[str, FileModel]) -> None:
    title = question.name or place
    if question.ask in ("price", "expectation") and question.style == "bermudan":
        model = find_model(place, question.model, models)
        if question.ask == "price" or (forward_map_of(model.chain).discounts == 1).all():
            payoff = file_payoff(place, question, model, model.discrete.times)
            album.add(f"{place}-exercise", plot.exercise, model.chain, payoff, title=title)
    elif question.ask == "order" and isinstance(question, schema.LawsQuestion):
        laws, _ = two_laws(place, question, models, joint=True)
        a, b = (law.get() for law in laws)
        if a.dimension == b.dimension == 1:  # a file may write one asset as a number or as a list
            a, b = (Measure(m.points.ravel(), m.weights) for m in (a, b))
        result, text = convex_order(a, b), {"title": title, "labels": [x.label for x in laws]}
        album.add(f"{place}-potentials", plot.potentials, a, b, result.witness, **text)
        if result.coupling is not None:
            album.add(f"{place}-coupling", plot.coupling, a, b, result.coupling, **text)
