"""A grid, with its cells and its masses."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._chain.rows.transitions import Target
from sparsemc._laws.measure import Measure
from sparsemc._plot.canvas import (
    BLUE,
    GREY,
    AnyFigure,
    LineLaw,
    mark_area,
    panels,
    scatter_by_mass,
    set_caption,
    view_range,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_LOG_SCALE_RATIO = 10  # Cells whose widths differ by more than this get a logarithmic axis.
_HEADROOM = 1.1  # the top of a linear axis, as a multiple of the widest cell

_EDGE_STYLE = {"color": GREY, "linewidth": 0.4}
_RUG_STYLE = {"color": GREY, "markersize": 12}


def mesh(
    grid: Measure | ArrayLike, *, title: str = "Mesh", figure: AnyFigure | None = None
) -> AnyFigure:
    """The points of a grid or of a `Measure`, such as ``chain.marginal(k)`` or a quantizer.

    On a line it shows the widths of the cells, and in the plane the Delaunay triangles that the
    chain uses. A Measure's masses are shown too, with a close view of where they lie. In more
    dimensions it shows the points by pairs of their first three coordinates.

    Examples
    --------
    >>> figure = sm.plot.mesh([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.4]])
    """
    points, masses = _distinct_points(grid)
    dimension = points.shape[1]
    if dimension > 2:
        figure, (axes,) = panels(figure, title, 1, 3)
        _draw_projections(figure, axes, points, masses)
        return figure

    figure, (axes,) = panels(figure, title, 1, 1 if masses is None else 2)
    if dimension == 2:
        _draw_plane(figure, axes, points, masses)
    else:
        _draw_cell_widths(axes[0], points[:, 0])
        if masses is not None:
            _draw_masses_on_line(axes[1], LineLaw(points[:, 0], masses))
    return figure


def _distinct_points(grid: Measure | ArrayLike) -> tuple[Floats, Floats | None]:
    """The distinct points as sorted rows, and the total mass on each if the grid is a Measure."""
    if not isinstance(grid, Measure):
        return np.unique(as_columns(checks.points(grid, "grid")), axis=0), None
    points, rows = np.unique(as_columns(grid.points), axis=0, return_inverse=True)
    return points, np.bincount(rows.ravel(), grid.weights).astype(float)


def _draw_cell_widths(ax: Axes, x: Floats) -> None:
    widths = np.diff(x)
    centres = (x[1:] + x[:-1]) / 2
    ax.plot(centres, widths, ".", color=BLUE)
    ax.plot(x, np.zeros(len(x)), "|", transform=ax.get_xaxis_transform(), **_RUG_STYLE)
    ax.set(xlabel="X", ylabel="width of the cell")
    if len(widths) and widths.max() > _LOG_SCALE_RATIO * widths.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, _HEADROOM * widths.max(initial=0) or 1)
    set_caption(ax, f"all {len(x):,} points")


def _draw_masses_on_line(ax: Axes, law: LineLaw) -> None:
    ax.vlines(law.points, 0, law.weights, color=BLUE, linewidth=1)
    ax.set(xlabel="X", ylabel="mass", xlim=view_range(law), ylim=(0, None))
    set_caption(ax, "where the mass is")


def _draw_plane(figure: AnyFigure, axes: list[Axes], points: Floats, masses: Floats | None) -> None:
    """The whole triangulation, and with masses a close view of it in a second panel."""
    triangulation = Target(points).mesh
    for ax in axes:
        # Points on one line have no triangles.
        if triangulation is not None and triangulation.dimension == 2:
            ax.triplot(*points.T, triangulation.cells, **_EDGE_STYLE)
        marks = _draw_points(ax, points, masses, (0, 1))
    if masses is not None:
        _zoom_to_mass(axes[1], points, masses, (0, 1))
        figure.colorbar(marks, ax=axes, label="mass")
        set_caption(axes[0], f"all {len(points):,} points")
        set_caption(axes[1], "where the mass is")


def _draw_projections(
    figure: AnyFigure, axes: list[Axes], points: Floats, masses: Floats | None
) -> None:
    """A panel for each pair of the first three coordinates."""
    for ax, pair in zip(axes, combinations(range(3), 2), strict=True):
        marks = _draw_points(ax, points, masses, pair)
        if masses is not None:
            _zoom_to_mass(ax, points, masses, pair)
    if masses is not None:
        figure.colorbar(marks, ax=axes, label="mass")


def _draw_points(
    ax: Axes, points: Floats, masses: Floats | None, coordinates: tuple[int, int]
) -> PathCollection:
    i, j = coordinates
    x = points[:, i]
    y = points[:, j]
    ax.set(xlabel=f"X{i + 1}", ylabel=f"X{j + 1}")
    if masses is None:
        return ax.scatter(x, y, s=mark_area(len(x)), color=BLUE, linewidths=0, zorder=3)
    return scatter_by_mass(ax, x, y, masses)


def _zoom_to_mass(ax: Axes, points: Floats, masses: Floats, coordinates: tuple[int, int]) -> None:
    i, j = coordinates
    ax.set_xlim(view_range(LineLaw(points[:, i], masses)))
    ax.set_ylim(view_range(LineLaw(points[:, j], masses)))
