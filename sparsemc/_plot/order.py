"""The evidence on convex order: potentials with a witness, and couplings."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import InputError
from sparsemc._base.text import printable
from sparsemc._laws.measure import Measure
from sparsemc._order.verdict import convex_order
from sparsemc._plot import canvas
from sparsemc._plot.canvas import BLUE, GREY, ORANGE, PLAIN, RED, instance, panels, view

_MOST_SEGMENTS = 20_000


def potentials(
    a: Measure,
    b: Measure,
    witness: Function | None = None,
    *,
    labels: tuple[str, str] = ("a", "b"),
    title: str = "Convex order",
    figure: Any = None,
) -> Any:
    """The potentials ``x -> E|X - x|`` of two measures, their difference, and a witness.

    On a line, a is below b in convex order exactly when its potential is nowhere above b's. In the
    plane potentials decide nothing, so the picture is the atoms over the witness's level lines.
    By default the witness is that of `convex_order`, if it finds one.

    Examples
    --------
    >>> len(sm.plot.potentials(sm.Measure([-2, 0, 2]), sm.Measure([-1, 1])).axes)
    3
    """
    d, names = _dimension(a, b), _names(labels)
    f = convex_order(a, b).witness if witness is None else checks.function(witness, "witness")
    note = "no witness"
    if f is not None:
        note = f"the witness: {a.expect(f):.6g} under the first, {b.expect(f):.6g} under the second"
    ranges = [view(*((as_columns(m.points)[:, i], m.weights) for m in (a, b))) for i in range(d)]
    if d == 2:
        figure, ((ax,),) = panels(figure, title)
        if f is not None:
            x, y = np.meshgrid(*(np.linspace(*ends, 120) for ends in ranges))
            z = checks.evaluate(f, [np.stack([x, y], axis=-1)], x.shape, "the witness")
            figure.colorbar(ax.contourf(x, y, z, 12, cmap="Greys", alpha=0.4), label="witness")
        _atoms(ax, a, b, names)
        ax.set_title(note, fontsize="medium")
        return figure
    # Both are straight between atoms, so these knots draw them exactly.
    x = np.unique(np.concatenate([a.points.ravel(), b.points.ravel(), ranges[0]]))
    first, second = _potential(a, x), _potential(b, x)
    gap, worst = second - first, int((second - first).argmin())
    low, high = ranges[0]
    if f is not None and gap[worst] < 0:  # the cause may be far out in a tail
        low, high = min(low, x[worst]), max(high, x[worst])
    seen = (low <= x) & (x <= high)
    figure, axes = panels(figure, title, 2 if f is None else 3, 1, sharex=True)
    top, middle = axes[:2, 0]
    curves = top.plot(x, first, color=BLUE) + top.plot(x, second, "--", color=ORANGE)
    _legend(top, curves, names, loc="upper center")
    top.set(ylabel="E|X - x|", xlim=(low, high))
    top.set_ylim(0, 1.05 * max(first[seen].max(), second[seen].max()))
    middle.plot(x, gap, color="black", linewidth=1)
    for side, colour in ((gap >= 0, BLUE), (gap <= 0, RED)):
        middle.fill_between(x, gap, where=side, interpolate=True, color=colour, alpha=0.3, lw=0)
    middle.axhline(0, color=GREY, linewidth=0.6)
    middle.set_ylabel("second minus first")
    if f is not None:
        t = np.union1d(np.linspace(low, high, 400), x[seen])
        at = t.reshape(-1, *a.points.shape[1:])
        axes[2, 0].plot(t, checks.evaluate(f, [at], t.shape, "the witness"), color=RED)
        axes[2, 0].set_title(note, fontsize="medium")
    axes[-1, 0].set_xlabel("x")
    return figure


def coupling(
    a: Measure,
    b: Measure,
    joint: Any,
    *,
    labels: tuple[str, str] = ("a", "b"),
    title: str = "Coupling",
    figure: Any = None,
) -> Any:
    """A joint law of two measures, such as the `coupling` of an order result or of a bound.

    ``joint[i, j]``, sparse or dense, is the mass on ``(a.points[i], b.points[j])``. On a line each
    such pair is a dot, and in the plane a segment.

    Examples
    --------
    >>> a, b = sm.Measure([-1, 1]), sm.Measure([-2, 0, 2])
    >>> figure = sm.plot.coupling(a, b, sm.convex_order(a, b).coupling)
    """
    d, names = _dimension(a, b), _names(labels)
    rows, columns, masses = _entries(joint, (len(a), len(b)))
    x, y = as_columns(a.points)[rows], as_columns(b.points)[columns]
    figure, ((ax,),) = panels(figure, title)
    if d == 2:
        heavy = masses.argsort()[-_MOST_SEGMENTS:]
        widths = 0.15 + 2 * np.sqrt(masses[heavy] / masses.max())
        lines = canvas.library("collections").LineCollection
        ax.add_collection(lines(np.stack([x, y], 1)[heavy], lw=widths, color=GREY, alpha=0.5))
        _atoms(ax, a, b, names)
        return figure
    figure.colorbar(canvas.by_mass(ax, x[:, 0], y[:, 0], masses), label="mass")
    ax.set(xlim=view((x[:, 0], masses)), ylim=view((y[:, 0], masses)))
    ax.axline((x[0, 0], x[0, 0]), slope=1, color=GREY, linewidth=0.6, linestyle="--")
    ax.set_xlabel(names[0], **PLAIN)
    ax.set_ylabel(names[1], **PLAIN)
    return figure


def _dimension(a: Any, b: Any) -> int:
    shapes = instance(a, Measure, "a").points.shape, instance(b, Measure, "b").points.shape
    if shapes[0][1:] != shapes[1][1:] or a.dimension > 2:
        raise InputError(
            f"a and b must both be on a line or both in the plane; their shapes are {shapes}"
        )
    return int(a.dimension)


def _names(labels: Any) -> list[str]:
    names = checks.sequence(labels, "labels")
    if isinstance(labels, str) or len(names) != 2:
        raise InputError(f"labels must be two names, not {labels!r:.80}")
    return [printable(name) for name in names]


def _entries(joint: Any, shape: tuple[int, int]) -> tuple[Any, Any, Floats]:
    matrix = joint if issparse(joint) else checks.finite_array(joint, "the coupling")
    if matrix.shape != shape:
        raise InputError(f"the coupling must have shape {shape}, like a and b, not {matrix.shape}")
    found = coo_array(matrix, copy=True)
    found.sum_duplicates()
    masses = checks.finite_array(found.data, "the coupling")
    if not masses.any() or masses.min() < 0:
        raise InputError("the coupling must have some mass, and none that is negative")
    return found.row[masses > 0], found.col[masses > 0], masses[masses > 0]


def _potential(law: Measure, x: Floats) -> Floats:
    """At increasing knots that hold every atom: the put price plus the call price."""
    masses = np.bincount(np.searchsorted(x, law.points.ravel()), law.weights, len(x))
    puts = np.cumsum(np.diff(x) * masses.cumsum()[:-1])
    calls = np.cumsum(np.diff(x)[::-1] * masses[::-1].cumsum()[:-1])[::-1]
    return np.asarray(np.append(0, puts) + np.append(calls, 0))


def _atoms(ax: Any, a: Measure, b: Measure, names: list[str]) -> None:
    area = 2 * canvas.mark_size(len(a) + len(b)) / max(a.weights.max(), b.weights.max())
    marks = [
        ax.scatter(*m.points.T, s=area * m.weights + 1, color=colour, marker=shape, zorder=z, lw=0)
        for m, colour, shape, z in ((a, BLUE, "o", 4), (b, ORANGE, "s", 3))
    ]
    x, y = (view(*((m.points[:, i], m.weights) for m in (a, b))) for i in range(2))
    ax.set(xlabel="X1", ylabel="X2", xlim=x, ylim=y)
    _legend(ax, marks, names, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)


def _legend(ax: Any, marks: list[Any], names: list[str], **place: Any) -> None:
    # The names go in afterwards: a legend would hide one that starts with an underscore.
    legend = ax.legend(marks, ["a", "b"], frameon=False, **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)
