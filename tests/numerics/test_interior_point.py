"""The general interior-point method, against HiGHS on a small transport problem."""

import numpy as np
import pytest
from scipy import optimize, sparse

from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._numerics.lp.interior import (
    BlockProgram,
    Iterate,
    centring_parameter,
    follow_central_path,
    restore_feasibility,
    step_length,
)

SOURCES = 4
TARGETS = 5
BOUNDED = 3


def transport_program():
    """Each source's row is a block. The last target's row would be redundant, and is left out."""
    by_source = np.kron(np.eye(SOURCES), np.ones(TARGETS))
    by_target = np.kron(np.ones(SOURCES), np.eye(TARGETS))[:-1]
    matrix = sparse.csc_array(np.vstack([by_source, by_target]))
    uniform = np.full(SOURCES * TARGETS, 1 / (SOURCES * TARGETS))
    cost = np.random.default_rng(0).random(len(uniform))
    upper = np.where(np.arange(len(uniform)) < BOUNDED, 0.08, np.inf)
    cuts = [0, 2, TARGETS - 1]
    return BlockProgram(cost, matrix, matrix @ uniform, upper, SOURCES, 1, cuts), uniform


def test_a_step_stops_short_of_the_boundary():
    point = np.array([1.0, 2.0])
    assert step_length(point, np.array([-4.0, -1.0]), 0.9) == pytest.approx(0.225)
    assert step_length(point, np.array([-0.5, 7.0]), 0.9) == 1


def test_a_good_predictor_calls_for_little_centring():
    assert centring_parameter(0.2, 2.0) == pytest.approx(1e-3)
    assert centring_parameter(-1e-17, 2.0) == 0


def test_the_central_path_ends_at_the_optimum():
    program, _ = transport_program()
    ones = np.ones(len(program.cost) + BOUNDED)
    start = Iterate(ones / 20, np.zeros(len(program.rhs)), ones)
    last = follow_central_path(program, ones, start, 1e-9, Deadline())[-1]
    bounds = [(0, upper) for upper in program.upper]
    optimum = optimize.linprog(program.cost, A_eq=program.matrix, b_eq=program.rhs, bounds=bounds)
    assert last.error <= 1e-9
    assert program.cost @ last.x[BOUNDED:] == pytest.approx(optimum.fun, abs=1e-8)


def test_a_nearly_feasible_point_is_corrected():
    program, uniform = transport_program()
    perturbed = uniform * np.random.default_rng(1).uniform(0.99, 1.01, len(uniform))
    x = restore_feasibility(program, perturbed, Deadline())
    assert program.matrix @ x == pytest.approx(program.rhs, abs=1e-14)
    assert x == pytest.approx(perturbed, rel=0.03)
