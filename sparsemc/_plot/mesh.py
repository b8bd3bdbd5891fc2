"""A grid, with its cells and its masses."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, as_columns
from sparsemc._chain.rows.transitions import Target
from sparsemc._laws.measure import Measure
from sparsemc._plot.canvas import BLUE, GREY, by_mass, mark_size, panels, view


def mesh(grid: Measure | ArrayLike, *, title: str = "Mesh", figure: Any = None) -> Any:
    """The points of a grid or of a `Measure`, such as ``chain.marginal(k)`` or a quantizer.

    On a line it shows the widths of the cells, and in the plane the Delaunay triangles that the
    chain uses. A Measure's masses are shown too, with a close view of where they lie. In more
    dimensions it shows the points by pairs of their first three coordinates.

    Examples
    --------
    >>> figure = sm.plot.mesh([[0, 0], [1, 0], [0, 1], [1, 1], [0.5, 0.4]])
    """
    given = grid.points if isinstance(grid, Measure) else checks.points(grid, "grid")
    points, labels = np.unique(as_columns(given), axis=0, return_inverse=True)
    masses = None
    if isinstance(grid, Measure):
        masses = np.bincount(labels.ravel(), grid.weights).astype(float)
    if points.shape[1] == 1:
        return _line(points[:, 0], masses, title, figure)
    plane = points.shape[1] == 2
    cells = Target(points).mesh if plane else None
    pairs = [(0, 1)] * (1 if masses is None else 2) if plane else list(combinations(range(3), 2))
    figure, (axes,) = panels(figure, title, 1, len(pairs))
    for n, (ax, (i, j)) in enumerate(zip(axes, pairs, strict=True)):
        x, y = points[:, i], points[:, j]
        if cells is not None and cells.dimension == 2:
            ax.triplot(x, y, cells.cells, color=GREY, linewidth=0.4)
        ax.set(xlabel=f"X{i + 1}", ylabel=f"X{j + 1}")
        if masses is None:
            ax.scatter(x, y, s=mark_size(len(x)), color=BLUE, linewidths=0, zorder=3)
            continue
        marks = by_mass(ax, x, y, masses)
        if n or not plane:
            ax.set(xlim=view((x, masses)), ylim=view((y, masses)))
    if masses is not None:
        figure.colorbar(marks, ax=axes, label="mass")
        if plane:
            axes[0].set_title(f"all {len(points):,} points", fontsize="medium")
            axes[1].set_title("where the mass is", fontsize="medium")
    return figure


def _line(x: Floats, masses: Floats | None, title: str, figure: Any) -> Any:
    figure, (axes,) = panels(figure, title, 1, 1 if masses is None else 2)
    axes[0].plot((x[1:] + x[:-1]) / 2, np.diff(x), ".", color=BLUE)
    axes[0].plot(x, 0 * x, "|", color=GREY, markersize=12, transform=axes[0].get_xaxis_transform())
    axes[0].set(xlabel="X", ylabel="width of the cell")
    if len(x) > 1 and np.diff(x).max() > 10 * np.diff(x).min():
        axes[0].set_yscale("log")
    else:
        axes[0].set_ylim(0, 1.1 * np.diff(x).max(initial=0) or 1)
    axes[0].set_title(f"all {len(x):,} points", fontsize="medium")
    if masses is not None:
        axes[1].vlines(x, 0, masses, color=BLUE, linewidth=1)
        axes[1].set(xlabel="X", ylabel="mass", xlim=view((x, masses)), ylim=(0, None))
        axes[1].set_title("where the mass is", fontsize="medium")
    return figure
