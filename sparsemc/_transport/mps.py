"""A network's whole program as an MPS file, for another solver to check.

It is the master program on every arc, with the rewards in the user's units and with no row that may
be broken at a penalty. So its optimum is the bound itself.
"""

from pathlib import Path

import numpy as np
from scipy.sparse import csc_array, hstack

from sparsemc._numerics.lp.highs import NamedProgram, write_program
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.master import FIRST_PENALTY, MasterProgram


def write_network(path: Path, network: Network, sign: int) -> None:
    """`sign` is -1 for a lower bound, whose network has the negated payoff."""
    master = MasterProgram(network)
    arcs = master.every_arc()
    program = master.program(arcs, FIRST_PENALTY)
    kept = np.delete(np.arange(len(program.cost)), master.penalised)
    slacks = master.fixed_columns - len(master.penalised)

    rewards = [np.zeros(slacks)]
    names = [f"slack_{number}" for number in range(slacks)]
    for k, (step, keys) in enumerate(zip(network.steps, arcs, strict=True)):
        states, moves = step.split(keys)
        rewards.append(step.at(step.reward, states, moves))
        names += [f"flow_{k}_{state}_{move}" for state, move in zip(states, moves, strict=True)]

    # Solvers differ on the sign of a constant in the objective, so it is a column fixed at 1.
    first = network.steps[0]
    rewards.append(first.reward @ first.weights if network.pinned else np.zeros(1))
    named = NamedProgram(
        objective=sign * np.concatenate(rewards),
        maximise=sign > 0,
        matrix=hstack([program.matrix[:, kept], csc_array((master.rows, 1))], format="csc"),
        rhs=program.rhs,
        lower=np.append(np.zeros(len(kept)), 1),
        upper=np.append(program.upper[kept], 1),
        names=[*names, "constant"],
    )
    write_program(path, named)
