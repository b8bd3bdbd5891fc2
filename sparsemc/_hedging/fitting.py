"""Models for a payoff of three or more expiries, to measure a bound's gap against."""

from dataclasses import replace

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._hedging.claim import Claim
from sparsemc._hedging.ladder import Ladder
from sparsemc._hedging.plan import Model
from sparsemc._hedging.program import solve, unfold_on
from sparsemc._laws.measure import Measure
from sparsemc._lp.deadline import Deadline
from sparsemc._transport.assemble import Terms, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.flow import audit
from sparsemc._transport.network import CASH, Network
from sparsemc._transport.solve import maximise
from sparsemc._transport.tracks import Carry, Track


def model_on_nodes(
    claim: Claim, sign: int, ladder: Ladder, x: Floats, most: int
) -> tuple[Model, float]:
    """The dearest martingale on the nodes x that fits a ladder, and the cost of its hedge there."""
    steps = unfold_on(ladder, x, _track(claim), most).steps
    for k, step in enumerate(steps):
        cash = {} if k else {CASH: np.ones((1, len(step.y)))}
        ends = (step.least, step.reward) if sign > 0 else (-step.reward, -step.least)
        statics = ladder.tents(k, step.y[:, 0])
        steps[k] = replace(step, statics=statics, exotics=cash, least=ends[0], reward=ends[1])
    solved = solve(ladder, steps, None)
    arcs = zip(steps, solved.flow.arcs, solved.flow.masses, strict=True)
    masses = [np.bincount(s.target[keys % len(s.y)], mass, len(x)) for s, keys, mass in arcs]
    return Model([x] * claim.count, list(masses), [], solved.value), solved.cost


def model_on_laws(claim: Claim, sign: int, laws: list[Measure], most: int) -> Model:
    """The dearest martingale with these marginals, which fit the quotes."""
    dates, terms = checked_dates(laws), Terms([None] * claim.count, np.empty((0, 2)), 0, most)
    network: Network = assemble(dates, [_track(claim)], terms).network
    network = network if sign > 0 else network.negated()
    flow = maximise(network, first_couplings(dates), Deadline(), 1e-6).flow
    assert flow is not None  # there is no deadline
    value = audit(network, flow).least
    return Model([law.points for law in laws], [law.weights for law in laws], [], value)


def _track(claim: Claim) -> Track:
    carry = Carry(np.array(claim.forwards), np.full(claim.count, claim.discount))
    return Track(claim.payoff, np.arange(float(claim.count)), (), True, carry)
