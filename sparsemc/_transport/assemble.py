"""Building the `Network` of a payoff from marginals and constraints.

The instruments are numbered in this order: cash; the indicator of each atom of each known law; each
constraint; and, if drift is allowed, the absolute drift of each step.
"""

import itertools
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
from sparsemc._transport.state_graph import NodeLayer, StateGraph, build_state_graph

# An atom with less than this share of the mass and of the variance is left out of the program. A
# thousand such atoms are still below the rounding of a sum.
_NEGLIGIBLE = 1e-19
# A spread below this share of the mean price is rounding, and is not taken as the unit.
_LEAST_SPREAD = 64 * EPS
# The drift that rounding alone can cause, as a share of the mean price.
_PRICE_ROUNDING = 8 * EPS
# A constraint's size is at least this share of its largest payments. Empirical.
_LEAST_RELATIVE_SIZE = 1e-6


class Restrictions(NamedTuple):
    """What is asked of a model besides its marginals, and the limit on its states."""

    allowed: Sequence[Function | None]  # a rule for each step
    quotes: Floats  # (constraints, 2): bid and ask
    drift: float
    max_states: int | None


class Instruments(NamedTuple):
    """The numbers of the instruments of each kind."""

    atoms: list[list[Ints | None]]  # by date and factor; None where the law is not known
    constraints: Ints
    budgets: Ints  # one for each step, or none
    total: int


class AssembledProblem(NamedTuple):
    """A network, with what is needed to put its solution in the user's terms."""

    network: Network
    instruments: Instruments
    constraint_sizes: Floats  # a constraint's instrument pays its payoff divided by this
    graph: StateGraph


class _PriceScale(NamedTuple):
    """Each asset's mean, and the size of its typical move."""

    centre: Floats
    unit: Floats


def assemble(
    dates: list[Date], automata: list[IntervalAutomaton], restrictions: Restrictions
) -> AssembledProblem:
    """The first automaton is the payoff's, and the others are the constraints'."""
    scale = _price_scale(dates)
    instruments = _number_instruments(dates, len(automata) - 1, restrictions.drift > 0)
    rhs = np.zeros(instruments.total)
    rhs[CASH] = 1
    needed = np.ones(instruments.total, np.bool_)
    layers = [
        _node_layer(date, atoms, scale, rhs, needed)
        for date, atoms in zip(dates, instruments.atoms, strict=True)
    ]

    allowed = list(restrictions.allowed)
    graph = build_state_graph(layers, automata, allowed, dates[0].shape, restrictions.max_states)
    sizes, bids, asks = _constraint_scales(graph.steps, restrictions.quotes)
    steps = [_with_instruments(k, step, instruments, sizes) for k, step in enumerate(graph.steps)]

    # If the first law is known and nothing is chosen or forbidden, so is the first step's flow.
    has_choices = len(steps[0].y) > len(layers[0].grid)
    forbids_moves = any(step.allowed is not None for step in steps)
    pinned = dates[0].law is not None and not has_choices and not forbids_moves
    if pinned:
        first_atoms = instruments.atoms[0][0]
        assert first_atoms is not None
        steps[0] = replace(steps[0], spare=first_atoms)
        needed[first_atoms] = False
        needed[CASH] = False

    # Each constraint and each budget has its own entry of v.
    ranged = np.append(instruments.constraints, instruments.budgets)
    entries = np.ones(len(ranged)), (ranged, np.arange(len(ranged)))
    spreads = coo_array(entries, (instruments.total, len(ranged))).tocsr()
    allowances = np.full(len(instruments.budgets), restrictions.drift / scale.unit.mean())
    low = np.append(bids / sizes, np.zeros(len(allowances)))
    high = np.append(asks / sizes, allowances)

    network = Network(
        steps=steps,
        market=InstrumentPrices(rhs, spreads, low, high, needed),
        unit=scale.unit,
        spread=scale.unit + _PRICE_ROUNDING * np.abs(scale.centre) / TOLERANCE,
        idle=_idle_portfolios(dates, instruments, scale, martingale=not restrictions.drift),
        pinned=pinned,
    )
    return AssembledProblem(network, instruments, sizes, graph._replace(steps=steps))


def _number_instruments(dates: list[Date], constraints: int, allows_drift: bool) -> Instruments:
    total = CASH + 1

    def take(count: int) -> Ints:
        nonlocal total
        total += count
        return np.arange(total - count, total)

    atoms = [
        [None if factor.masses is None else take(len(factor.points)) for factor in date.factors]
        for date in dates
    ]
    of_constraints = take(constraints)
    budgets = take(len(dates) - 1 if allows_drift else 0)
    return Instruments(atoms, of_constraints, budgets, total)


def _node_layer(
    date: Date, atoms: list[Ints | None], scale: _PriceScale, rhs: Floats, needed: Bools
) -> NodeLayer:
    """A date's layer. This also fills in `rhs` and `needed` for its atoms."""
    grid = date.grid
    weights = np.ones(len(grid))
    spare = np.full(len(grid), -1)
    statics = csr_array((len(grid), len(rhs)))
    assets = slice(0, 0)
    for factor, places, instruments in zip(date.factors, date.places, atoms, strict=True):
        assets = slice(assets.stop, assets.stop + factor.points.shape[1])
        if factor.masses is None or instruments is None:
            weights /= len(factor.points)
            continue

        distances = np.abs((factor.points - scale.centre[assets]) / scale.unit[assets]).max(axis=1)
        matters = factor.masses * (1 + distances) ** 2 > _NEGLIGIBLE
        rhs[instruments] = factor.masses
        needed[instruments] = matters
        needed[instruments[factor.masses.argmax()]] = False  # the others and the cash imply it

        weights *= (factor.masses * matters)[places]
        spare = np.where(matters[places], spare, instruments[places])
        indicators = np.ones(len(grid)), instruments[places], np.arange(len(grid) + 1)
        statics += csr_array(indicators, statics.shape)
    return NodeLayer(grid, statics, weights, spare)


def _constraint_scales(steps: list[ArcLayer], quotes: Floats) -> tuple[Floats, Floats, Floats]:
    """Each constraint's typical size over all its dates, and its bid and ask made finite."""
    sizes, least, most = np.zeros((3, len(quotes)))
    for step in steps:
        for c, table in step.exotics.items():
            sizes[c] += _typical_size(table, step.weights)
            least[c] += table.min()
            most[c] += table.max()
    # A quote beyond the payoff's range says nothing, and an infinite one cannot be traded.
    bids, asks = quotes.T
    low = np.maximum(bids, np.minimum(least, asks))
    high = np.minimum(asks, np.maximum(most, bids))
    return np.where(sizes > 0, sizes, 1.0), low, high


def _typical_size(table: Floats, weights: Floats) -> float:
    by_move = np.abs(table).mean(axis=0)
    largest = float(by_move[weights > 0].max())
    return max(float(by_move @ weights), _LEAST_RELATIVE_SIZE * largest)


def _with_instruments(k: int, step: ArcLayer, instruments: Instruments, sizes: Floats) -> ArcLayer:
    """Step k of the state graph, with its cash, its scaled constraints and its budget."""
    exotics = {CASH: np.ones((1, len(step.y)))} if k == 0 else {}
    for c, table in step.exotics.items():
        exotics[instruments.constraints[c]] = table / sizes[c]
    budget = instruments.budgets[k - 1] if k and len(instruments.budgets) else None
    return replace(step, exotics=exotics, budget=budget)


def _idle_portfolios(
    dates: list[Date], instruments: Instruments, scale: _PriceScale, martingale: bool
) -> Floats:
    """Portfolios that change no hedge.

    All the atoms of a law together are cash. For a martingale, a forward at one date against a
    forward at another is undone by trading.
    """
    portfolios = [np.zeros(instruments.total)]
    first_forwards: dict[int, Floats] = {}
    for date, date_atoms in zip(dates, instruments.atoms, strict=True):
        assets = itertools.count()
        for factor, atoms in zip(date.factors, date_atoms, strict=True):
            prices_of = {next(assets): prices for prices in factor.points.T}
            if atoms is None:
                continue
            cash = np.zeros(instruments.total)
            cash[atoms] = 1
            portfolios.append(cash)
            if not martingale:
                continue
            for asset, prices in prices_of.items():
                forward = np.zeros(instruments.total)
                forward[atoms] = (prices - scale.centre[asset]) / scale.unit[asset]
                portfolios.append(forward - first_forwards.setdefault(asset, forward))
    return np.array(portfolios)


def _price_scale(dates: list[Date]) -> _PriceScale:
    assets = sum(factor.points.shape[1] for factor in dates[0].factors)
    centres = np.zeros(assets)
    units = np.ones(assets)
    for asset in range(assets):
        marginals = [date.asset_marginal(asset) for date in dates]
        centres[asset], units[asset] = _asset_scale(marginals)
    return _PriceScale(centres, units)


def _asset_scale(marginals: list[tuple[Floats, Floats | None]]) -> tuple[float, float]:
    """An asset's mean and its widest mean absolute deviation, or else the like from its grids."""
    laws = [(x, masses) for x, masses in marginals if masses is not None]
    grids = [x for x, _ in marginals]
    centre = float(laws[0][0] @ laws[0][1] if laws else np.median(grids[0]))
    candidates = (
        max((np.abs(x - centre) @ masses for x, masses in laws), default=0),
        max(np.median(np.abs(x - centre)) for x in grids),
        max(np.abs(x - centre).max() for x in grids),
    )
    for spread in candidates:
        if spread > _LEAST_SPREAD * abs(centre):
            return centre, float(spread)
    return centre, 1.0
