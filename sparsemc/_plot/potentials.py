"""The evidence on convex order: the potentials of two measures, and a witness.

The potential of a law on the line is ``u(x) = E|X - x|``. A witness is a convex function that is
worth more under the first law than under the second, and so disproves the order.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function
from sparsemc._laws.measure import Measure
from sparsemc._order.verdict import convex_order
from sparsemc._plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    AnyFigure,
    panels,
    set_caption,
    single_panel,
)
from sparsemc._plot.pairs import (
    checked_labels,
    common_dimension,
    common_range,
    draw_atoms,
    draw_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The points at which a witness is sampled: on the line, and along each side of the plane.
_LINE_SAMPLES = 400
_PLANE_SAMPLES = 120
_HEADROOM = 1.05  # the top of the axis, as a multiple of the greatest potential in view

_CONTOUR_STYLE = {"levels": 12, "cmap": "Greys", "alpha": 0.4}
_SHADING_STYLE = {"interpolate": True, "alpha": 0.3, "linewidth": 0}
_ZERO_LINE_STYLE = {"color": GREY, "linewidth": 0.6}


def potentials(
    a: Measure,
    b: Measure,
    witness: Function | None = None,
    *,
    labels: tuple[str, str] = ("a", "b"),
    title: str = "Convex order",
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """The potentials ``x -> E|X - x|`` of two measures, their difference, and a witness.

    On a line, a is below b in convex order exactly when its potential is nowhere above b's. In the
    plane potentials decide nothing, so the picture is the atoms over the witness's level lines.
    By default the witness is that of `convex_order`, if it finds one.

    Examples
    --------
    >>> len(sm.plot.potentials(sm.Measure([-2, 0, 2]), sm.Measure([-1, 1])).axes)
    3
    """
    dimension = common_dimension(a, b)
    names = checked_labels(labels)
    f = convex_order(a, b).witness if witness is None else checks.function(witness, "witness")
    caption = _witness_caption(a, b, f)
    if dimension == 2:
        figure, ax = single_panel(figure, title)
        if f is not None:
            _draw_level_lines(figure, ax, a, b, f)
        draw_atoms(ax, a, b, names)
        set_caption(ax, caption)
        return figure

    figure, axes = panels(figure, title, 2 if f is None else 3, 1, sharex=True)
    _draw_on_line(axes[:, 0], a, b, f, names)
    if f is not None:
        set_caption(axes[-1, 0], caption)
    return figure


def potential_at_knots(law: Measure, knots: Floats) -> Floats:
    """The potential at increasing knots that include every atom.

    It is the price of a put plus that of a call. From one knot to the next, the put gains the
    distance times the mass on the left, and the call loses the distance times that on the right.
    """
    masses = np.bincount(np.searchsorted(knots, law.points.ravel()), law.weights, len(knots))
    widths = np.diff(knots)
    puts = np.cumsum(widths * masses.cumsum()[:-1])
    calls = np.cumsum(widths[::-1] * masses[::-1].cumsum()[:-1])[::-1]
    return np.asarray(np.append(0, puts) + np.append(calls, 0))


def _witness_caption(a: Measure, b: Measure, f: Function | None) -> str:
    if f is None:
        return "no witness"
    return f"the witness: {a.expect(f):.6g} under the first, {b.expect(f):.6g} under the second"


def _draw_level_lines(figure: AnyFigure, ax: Axes, a: Measure, b: Measure, f: Function) -> None:
    sides = [np.linspace(*common_range(a, b, axis), _PLANE_SAMPLES) for axis in range(2)]
    x, y = np.meshgrid(*sides)
    values = checks.evaluate(f, [np.stack([x, y], axis=-1)], x.shape, "the witness")
    figure.colorbar(ax.contourf(x, y, values, **_CONTOUR_STYLE), label="witness")


def _draw_on_line(
    axes: list[Axes], a: Measure, b: Measure, f: Function | None, names: list[str]
) -> None:
    """From the top: the potentials, their difference, and the witness if there is one."""
    low, high = common_range(a, b, 0)
    # Both potentials are straight between atoms, so these knots draw them exactly.
    knots = np.unique(np.concatenate([a.points.ravel(), b.points.ravel(), [low, high]]))
    first = potential_at_knots(a, knots)
    second = potential_at_knots(b, knots)
    difference = second - first
    if f is not None and difference.min() < 0:
        # The order may fail only far out in a tail, and the view must show that place.
        worst = knots[difference.argmin()]
        low = min(low, worst)
        high = max(high, worst)
    in_view = (low <= knots) & (knots <= high)

    top = axes[0]
    curves = top.plot(knots, first, color=BLUE) + top.plot(knots, second, "--", color=ORANGE)
    draw_legend(top, curves, names, loc="upper center")
    top.set(ylabel="E|X - x|", xlim=(low, high))
    top.set_ylim(0, _HEADROOM * max(first[in_view].max(), second[in_view].max()))
    _draw_difference(axes[1], knots, difference)
    if f is not None:
        x = np.union1d(np.linspace(low, high, _LINE_SAMPLES), knots[in_view])
        points = x.reshape(-1, *a.points.shape[1:])
        axes[2].plot(x, checks.evaluate(f, [points], x.shape, "the witness"), color=RED)
    axes[-1].set_xlabel("x")


def _draw_difference(ax: Axes, knots: Floats, difference: Floats) -> None:
    ax.plot(knots, difference, color="black", linewidth=1)
    ax.fill_between(knots, difference, where=difference >= 0, color=BLUE, **_SHADING_STYLE)
    ax.fill_between(knots, difference, where=difference <= 0, color=RED, **_SHADING_STYLE)
    ax.axhline(0, **_ZERO_LINE_STYLE)
    ax.set_ylabel("second minus first")
