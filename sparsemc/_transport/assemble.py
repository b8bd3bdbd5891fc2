"""A network from marginals, constraints and a payoff."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from sparsemc._base.arrays import EPS, Bools, Floats, Function, Ints
from sparsemc._order.measures.line import TOLERANCE
from sparsemc._transport.dates import Date
from sparsemc._transport.interval_automaton import IntervalAutomaton
from sparsemc._transport.network import CASH, ArcLayer, InstrumentPrices, Network
from sparsemc._transport.state_graph import NodeLayer, build_state_graph

_NEGLIGIBLE = 1e-19  # an atom's share of the mass and of the variance


class Assembled(NamedTuple):
    network: Network
    atoms: list[list[Ints | None]]  # by date and factor: the instruments that pay at its points
    exotics: Ints  # the instrument of each constraint
    sizes: Floats  # which pays the constraint's payoff divided by this
    memories: list[Floats]
    finished: list[Bools]
    merged: bool


class Restrictions(NamedTuple):
    """What is asked of a model besides its marginals."""

    allowed: Sequence[Function | None]
    quotes: Floats  # (constraints, 2): bid and ask
    drift: float
    max_states: int | None


def assemble(dates: list[Date], tracks: list[IntervalAutomaton], terms: Restrictions) -> Assembled:
    centre, unit = _scale(dates)
    sizes = [len(f.points) for date in dates for f in date.factors if f.masses is not None]
    exotics = 1 + sum(sizes) + np.arange(len(tracks) - 1)
    budgets = 1 + sum(sizes) + len(exotics) + np.arange((len(dates) - 1) * (terms.drift > 0))
    count = 1 + sum(sizes) + len(exotics) + len(budgets)
    rhs, needed = np.zeros(count), np.ones(count, np.bool_)
    rhs[CASH], first, layers = 1, 1, []
    atoms: list[list[Ints | None]] = []
    for date in dates:
        grid, axis = date.grid, 0
        weights, spare, statics = (
            np.ones(len(grid)),
            np.full(len(grid), -1),
            csr_array((len(grid), count)),
        )
        atoms.append([])
        for factor, places in zip(date.factors, date.places, strict=True):
            axes = slice(axis, axis + factor.points.shape[1])
            axis, size = axes.stop, len(factor.points)
            atoms[-1].append(None if factor.masses is None else first + np.arange(size))
            if factor.masses is None:
                weights /= size
                continue
            far = np.abs((factor.points - centre[axes]) / unit[axes]).max(axis=1)
            live = factor.masses * (1 + far) ** 2 > _NEGLIGIBLE
            rhs[first : first + size], needed[first : first + size] = factor.masses, live
            needed[first + factor.masses.argmax()] = False  # the others and the cash imply it
            weights *= (factor.masses * live)[places]
            spare = np.where(live[places], spare, first + places)
            pointers = np.arange(len(grid) + 1)
            statics += csr_array((np.ones(len(grid)), first + places, pointers), statics.shape)
            first += size
        layers.append(NodeLayer(grid, statics, weights, spare))

    steps, memories, finished, merged = build_state_graph(
        layers, tracks, list(terms.allowed), dates[0].shape, terms.max_states
    )
    scales, low, high = _constraint_scales(steps, terms.quotes)
    for k, step in enumerate(steps):
        tables = {CASH: np.ones((1, len(step.y)))} if k == 0 else {}
        for c, table in step.exotics.items():
            tables[exotics[c]] = table / scales[c]
        steps[k] = replace(
            step, exotics=tables, budget=budgets[k - 1] if k and len(budgets) else None
        )
    start = atoms[0][0]
    free_moves = all(step.allowed is None for step in steps)
    pinned = dates[0].law is not None and len(steps[0].y) == len(layers[0].grid) and free_moves
    if pinned and start is not None:
        steps[0], needed[start], needed[CASH] = replace(steps[0], spare=start), False, False
    rows = np.append(exotics, budgets)
    spreads = coo_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (count, len(rows)))
    low = np.append(low / scales, np.zeros(len(budgets)))
    high = np.append(high / scales, np.full(len(budgets), terms.drift / unit.mean()))
    market = InstrumentPrices(rhs, spreads.tocsr(), low, high, needed)
    idle = _idle(dates, atoms, centre, unit, count, forwards=not terms.drift)
    network = Network(
        steps, market, unit, unit + 8 * EPS * np.abs(centre) / TOLERANCE, idle, pinned
    )
    return Assembled(network, atoms, exotics, scales, memories, finished, merged)


def _idle(
    dates: list[Date],
    atoms: list[list[Ints | None]],
    centre: Floats,
    unit: Floats,
    count: int,
    forwards: bool,
) -> Floats:
    """Cash made of atoms; and, for a martingale, a forward at one date against one at another."""
    found = [np.zeros(count)]
    first: dict[int, Floats] = {}
    for date, rows in zip(dates, atoms, strict=True):
        assets = iter(range(len(unit)))
        for factor, places in zip(date.factors, rows, strict=True):
            own = list(zip(factor.points.T, assets, strict=False))
            if places is None:
                continue
            found.append(np.zeros(count))
            found[-1][places] = 1
            for prices, asset in own * forwards:
                forward = np.zeros(count)
                forward[places] = (prices - centre[asset]) / unit[asset]
                found.append(forward - first.setdefault(asset, forward))
    return np.array(found)


def _scale(dates: list[Date]) -> tuple[Floats, Floats]:
    """Each asset's mean, and its widest mean absolute deviation, from its known laws if any."""
    d = sum(factor.points.shape[1] for factor in dates[0].factors)
    centre, unit = np.zeros(d), np.ones(d)
    for asset in range(d):
        laws = [
            (f.points[:, 0 if len(date.factors) > 1 else asset], f.masses)
            for date in dates
            for f in [date.factors[asset if len(date.factors) > 1 else 0]]
        ]
        centres = [x @ masses for x, masses in laws if masses is not None]
        centre[asset] = centres[0] if centres else np.median(laws[0][0])
        away = [(np.abs(x - centre[asset]), masses) for x, masses in laws]
        known = max((x @ masses for x, masses in away if masses is not None), default=0)
        spans = (known, max(np.median(x) for x, _ in away), max(x.max() for x, _ in away), 1.0)
        unit[asset] = next(
            span for span in spans if span > 64 * EPS * abs(centre[asset]) or span == 1
        )
    return centre, unit


def _constraint_scales(steps: list[ArcLayer], quotes: Floats) -> tuple[Floats, Floats, Floats]:
    """Each constraint's typical size over all its dates, and its bid and ask made finite."""
    sizes, least, most = np.zeros((3, len(quotes)))
    for step in steps:
        for c, table in step.exotics.items():
            sizes[c] += _size(table, step)
            least[c] += table.min()
            most[c] += table.max()
    # A quote beyond the payoff's range says nothing, and an infinite one cannot be traded.
    bids, asks = quotes.T
    low = np.maximum(bids, np.minimum(least, asks))
    high = np.minimum(asks, np.maximum(most, bids))
    return np.where(sizes > 0, sizes, 1.0), low, high


def _size(table: Floats, step: ArcLayer) -> float:
    sizes = np.abs(table).mean(axis=0)
    return max(float(sizes @ step.weights), 1e-6 * float(sizes[step.weights > 0].max()))
