"""Searching a black box f(x, y) for the straight lines along which it bends or jumps.

On each of many sections of constant x, the largest second differences in y are candidates for
kinks, and each is located by zooming in on it. Kinks that are collinear on three consecutive
sections make a line. Then x and y change places. A curved kink is not found.

A line is a row ``(c, a, b)``, which stands for ``c + a x + b y = 0``.
"""

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Function, Ints
from sparsemc._numerics.stretch import SinhStretch

# The effort of the search. These are empirical; PROBES sets the narrowest feature that is seen,
# which docs/hedges.md states.
SECTIONS = 120
PROBES = 1024  # on each section
CANDIDATES = 12  # on each section
# Sections and probes are evenly spaced within about 30% of the forward, and geometrically beyond.
SPACING = SinhStretch(centre=1.0, scale=0.3)
# The golden section, which keeps the sections away from round numbers, where kinks tend to lie.
SECTION_OFFSET = 0.382

# A zoom samples a window at 9 points, and keeps the quarter around the largest second difference.
WINDOW = np.linspace(-1, 1, 9)
FIRST_REACH = 1.5  # half the first window, in spacings of the probes
ZOOMS = 17  # 4**-17 of a spacing is about 1e-13
# By this zoom a smooth function's second differences, which shrink as the window's square, are
# far below a kink's, which shrink as the window itself. Rounding does not yet hide either.
DECISIVE_ZOOM = 9

# The least change of slope of a candidate and of a kink, as shares of f's size. Empirical.
MIN_CANDIDATE_BEND = 1e-6
MIN_KINK_BEND = 1e-4
ROUNDING = 1e-14  # of f's values: some 50 units in the last place

# Tolerances in moneyness, all empirical and well above the error that the zooms leave.
ON_LINE = 1e-8
SAME_LINE = 1e-10
NEGLIGIBLE_SLOPE = 1e-11
# Weights on the slopes in x and y, so that a diagonal line is scaled alike despite rounding.
TIE_BREAK = (1, 1 + 1e-6)


def kink_lines(f: Function, bottom: float, top: float, size: float) -> Floats:
    """The lines that are found within a range of x and y. `size` is that of f's values."""

    def transposed(y: Floats, x: Floats) -> Floats:
        return np.asarray(f(x, y))

    lines = [(c, slope, -1.0) for c, slope in _lines_across(f, bottom, top, size)]
    lines += [(c, -1.0, slope) for c, slope in _lines_across(transposed, bottom, top, size)]
    return np.array(lines).reshape(-1, 3)


def distinct_lines(lines: Floats) -> Floats:
    """Each line once, with its larger slope scaled to -1, and a negligible one set to 0."""
    kept: list[Floats] = []
    for line in lines[lines[:, 1:].any(axis=1)]:
        larger_slope = line[1 + np.abs(line[1:] * TIE_BREAK).argmax()]
        scaled = line / -larger_slope
        slopes = scaled[1:]
        slopes[np.abs(slopes) < NEGLIGIBLE_SLOPE] = 0
        if all(np.abs(scaled - other).max() > SAME_LINE for other in kept):
            kept.append(scaled)
    return np.array(kept).reshape(-1, 3)


def _spaced(bottom: float, top: float, shares: Floats) -> Floats:
    """The points at these shares of the way through the range, by `SPACING`."""
    low, high = SPACING.coordinates(np.array([bottom, top]))
    return SPACING.values(low + (high - low) * shares).clip(bottom, top)


def _lines_across(f: Function, bottom: float, top: float, size: float) -> list[tuple[float, float]]:
    """The constant and slope of each line ``y = constant + slope * x`` of kinks in y."""
    sections = _spaced(bottom, top, (np.arange(SECTIONS) + SECTION_OFFSET) / SECTIONS)
    probes = _spaced(bottom, top, np.linspace(0, 1, PROBES))
    section_of, y = _kinks(f, sections, probes, size)
    x = sections[section_of]

    lines = []
    unexplained = np.ones(len(y), np.bool_)
    for first in range(len(y)):
        if not unexplained[first]:
            continue
        on_line = _collinear_kinks(first, section_of, x, y)
        if on_line is not None:
            slope, constant = np.polyfit(x[on_line], y[on_line], 1)
            lines.append((float(constant), float(slope)))
            unexplained &= np.abs(constant + slope * x - y) > ON_LINE
    return lines


def _collinear_kinks(first: int, section_of: Ints, x: Floats, y: Floats) -> Bools | None:
    """The kinks on a line through the kink `first` and one on each of the next two sections."""
    section = section_of[first]
    for second in np.flatnonzero(section_of == section + 1):
        slope = (y[second] - y[first]) / (x[second] - x[first])
        on_line: Bools = np.abs(y[first] + slope * (x - x[first]) - y) < ON_LINE
        if (on_line & (section_of == section + 2)).any():
            return on_line
    return None


def _kinks(f: Function, sections: Floats, probes: Floats, size: float) -> tuple[Ints, Floats]:
    """The section and the y of each place where f bends however closely one looks, in order."""
    section_of, probe_of = _candidates(f, sections, probes, size)
    if not len(section_of):
        return section_of, np.empty(0)
    y, is_kink = _zoom_in(f, sections[section_of], probes, probe_of, size)
    is_kink &= (y > probes[0] + ON_LINE) & (y < probes[-1] - ON_LINE)

    order = np.lexsort((y[is_kink], section_of[is_kink]))
    section_of = section_of[is_kink][order]
    y = y[is_kink][order]
    is_new = (np.diff(section_of, prepend=-1) > 0) | (np.diff(y, prepend=0) > ON_LINE)
    return section_of[is_new], y[is_new]


def _candidates(f: Function, sections: Floats, probes: Floats, size: float) -> tuple[Ints, Ints]:
    """The section and the inner probe of the largest changes of slope on each section."""
    slopes = np.diff(f(sections[:, None], probes[None])) / np.diff(probes)
    bends = np.abs(np.diff(slopes))
    largest = bends.argsort(axis=1)[:, -CANDIDATES:].ravel()
    section_of = np.arange(len(sections)).repeat(CANDIDATES)
    notable = bends[section_of, largest] > MIN_CANDIDATE_BEND * size
    return section_of[notable], largest[notable] + 1


def _zoom_in(
    f: Function, x: Floats, probes: Floats, probe_of: Ints, size: float
) -> tuple[Floats, Bools]:
    """Where f(x, .) bends most near each candidate's probe, and whether that is a kink."""
    centre = probes[probe_of]
    reach = FIRST_REACH * np.maximum(centre - probes[probe_of - 1], probes[probe_of + 1] - centre)
    for zoom in range(ZOOMS):
        window = (centre[:, None] + reach[:, None] * WINDOW).clip(probes[0], probes[-1])
        values = f(x[:, None], window)
        # Where the window was clipped, the end of the range would look like a kink.
        inside = (np.diff(window)[:, 1:] > 0) & (window[:, 1:-1] > probes[0])
        bends = np.abs(np.diff(values, 2)) * inside
        centre = window[np.arange(len(x)), 1 + bends.argmax(axis=1)]
        reach = reach / 4
        if zoom == DECISIVE_ZOOM:
            rounding = ROUNDING * np.abs(values).max(axis=1)
            is_kink = bends.max(axis=1) > MIN_KINK_BEND * size * reach + rounding
    return centre, is_kink
