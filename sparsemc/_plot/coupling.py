"""A coupling: a joint law with two given marginals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, issparse

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints, Sparse, as_columns
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._plot.canvas import (
    GREY,
    PLAIN_TEXT,
    AnyFigure,
    LineLaw,
    import_matplotlib,
    scatter_by_mass,
    single_panel,
    view_range,
)
from sparsemc._plot.pairs import checked_labels, common_dimension, draw_atoms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SEGMENTS = 20_000  # Of more, only the heaviest are drawn.

# A segment's width in points: the least, and what the heaviest adds to it.
_LEAST_WIDTH = 0.15
_ADDED_WIDTH = 2

_DIAGONAL_STYLE = {"color": GREY, "linewidth": 0.6, "linestyle": "--"}


def coupling(
    a: Measure,
    b: Measure,
    joint: Sparse | ArrayLike,
    *,
    labels: tuple[str, str] = ("a", "b"),
    title: str = "Coupling",
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """A joint law of two measures, such as the `coupling` of an order result or of a bound.

    ``joint[i, j]``, sparse or dense, is the mass on ``(a.points[i], b.points[j])``. On a line each
    such pair is a dot, and in the plane a segment.

    Examples
    --------
    >>> a, b = sm.Measure([-1, 1]), sm.Measure([-2, 0, 2])
    >>> figure = sm.plot.coupling(a, b, sm.convex_order(a, b).coupling)
    """
    dimension = common_dimension(a, b)
    names = checked_labels(labels)
    rows, columns, masses = _positive_entries(joint, (len(a), len(b)))
    sources = as_columns(a.points)[rows]
    targets = as_columns(b.points)[columns]
    figure, ax = single_panel(figure, title)
    if dimension == 2:
        _draw_segments(ax, sources, targets, masses)
        draw_atoms(ax, a, b, names)
    else:
        _draw_dots(figure, ax, sources[:, 0], targets[:, 0], masses)
        ax.set_xlabel(names[0], **PLAIN_TEXT)
        ax.set_ylabel(names[1], **PLAIN_TEXT)
    return figure


def _positive_entries(joint: Sparse, shape: tuple[int, int]) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and masses of the pairs that a checked coupling charges."""
    matrix = joint if issparse(joint) else checks.finite_array(joint, "the coupling")
    if matrix.shape != shape:
        raise InputError(f"the coupling must have shape {shape}, like a and b, not {matrix.shape}")
    entries = coo_array(matrix, copy=True)
    entries.sum_duplicates()
    masses = checks.finite_array(entries.data, "the coupling")
    if not masses.any() or masses.min() < 0:
        raise InputError("the coupling must have some mass, and none that is negative")
    positive = masses > 0
    return entries.row[positive], entries.col[positive], masses[positive]


def _draw_segments(ax: Axes, sources: Floats, targets: Floats, masses: Floats) -> None:
    drawn = masses.argsort()[-_MAX_SEGMENTS:]
    segments = np.stack([sources, targets], axis=1)[drawn]
    widths = _LEAST_WIDTH + _ADDED_WIDTH * np.sqrt(masses[drawn] / masses.max())
    collections = import_matplotlib("collections")
    ax.add_collection(collections.LineCollection(segments, lw=widths, color=GREY, alpha=0.5))


def _draw_dots(figure: AnyFigure, ax: Axes, x: Floats, y: Floats, masses: Floats) -> None:
    figure.colorbar(scatter_by_mass(ax, x, y, masses), label="mass")
    ax.set(xlim=view_range(LineLaw(x, masses)), ylim=view_range(LineLaw(y, masses)))
    # Mass on the diagonal does not move.
    ax.axline((x[0], x[0]), slope=1, **_DIAGONAL_STYLE)
