"""What the pictures of two measures share: checks, the view, their atoms and a legend."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._base.text import printable
from sparsemc._laws.measure import Measure
from sparsemc._plot.canvas import (
    BLUE,
    ORANGE,
    PLAIN_TEXT,
    checked_instance,
    coordinate_law,
    mark_area,
    view_range,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# The first measure is drawn on top, since it is usually the more concentrated.
_FIRST_ATOMS = {"color": BLUE, "marker": "o", "zorder": 4, "linewidths": 0}
_SECOND_ATOMS = {"color": ORANGE, "marker": "s", "zorder": 3, "linewidths": 0}
_BELOW_THE_AXES = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 2}


def common_dimension(a: Measure, b: Measure) -> int:
    """1 or 2, after checking that both are measures of that dimension."""
    shape_a = checked_instance(a, Measure, "a").points.shape
    shape_b = checked_instance(b, Measure, "b").points.shape
    if shape_a[1:] != shape_b[1:] or a.dimension > 2:
        raise InputError(
            "a and b must both be on a line or both in the plane; "
            f"their shapes are {(shape_a, shape_b)}"
        )
    return int(a.dimension)


def checked_labels(labels: object) -> list[str]:
    names = checks.sequence(labels, "labels")
    if isinstance(labels, str) or len(names) != 2:
        raise InputError(f"labels must be two names, not {labels!r:.80}")
    return [printable(name) for name in names]


def common_range(a: Measure, b: Measure, axis: int) -> tuple[float, float]:
    """The limits that show both measures along one coordinate."""
    return view_range(coordinate_law(a, axis), coordinate_law(b, axis))


def draw_atoms(ax: Axes, a: Measure, b: Measure, names: list[str]) -> None:
    """Two measures in the plane. An atom's area grows with its mass, from one square point."""
    largest_area = 2 * mark_area(len(a) + len(b))
    area_per_mass = largest_area / max(a.weights.max(), b.weights.max())
    marks = [
        ax.scatter(*a.points.T, s=area_per_mass * a.weights + 1, **_FIRST_ATOMS),
        ax.scatter(*b.points.T, s=area_per_mass * b.weights + 1, **_SECOND_ATOMS),
    ]
    ax.set(xlabel="X1", ylabel="X2", xlim=common_range(a, b, 0), ylim=common_range(a, b, 1))
    draw_legend(ax, marks, names, **_BELOW_THE_AXES)


def draw_legend(ax: Axes, artists: list[Artist], names: list[str], **position: Any) -> None:
    # The names go in afterwards, because a legend would hide one that starts with an underscore.
    legend = ax.legend(artists, ["a", "b"], frameon=False, **position)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)
