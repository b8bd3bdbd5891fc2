"""From the table of a model to the model itself, with its formulas made into functions."""

import math
from typing import Any, TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Function, as_columns
from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.formula import PLAIN_NUMBER, Formula
from sparsemc._cli.laws import build_law
from sparsemc._cli.messages import counted, located
from sparsemc._models.correlation import correlation_factor, correlation_matrix
from sparsemc._models.diffusion import CEV, BlackScholes, Diffusion
from sparsemc._models.discrete import ARCH, MartingaleKernel
from sparsemc._models.start import checked_start

_Shape: TypeAlias = tuple[int, ...]
_DiffusionTables: TypeAlias = schema.DiffusionTable | schema.BlackScholesTable | schema.CevTable

# The variables of a coefficient: first the time, and then the names of the state.
_THETA_VARIABLES = ("k", "X", "S")
_SIGMA_VARIABLES = ("t", "S")


def build_model(place: str, table: schema.ModelTable) -> ARCH | MartingaleKernel | Diffusion:
    if isinstance(table, schema.KernelTable):
        return _kernel_model(place, table)
    if isinstance(table, schema.ArchTable):
        return _arch_model(place, table)
    return _diffusion_model(place, table)


def _start(place: str, table: schema.ModelTable, key: str) -> tuple[Any, _Shape]:
    """The start, from the fixed one under `key` or from the law `start`, and a state's shape."""
    fixed = getattr(table, key)
    if (fixed is None) == (table.start is None):
        raise InputError(f"{place}: give either {key}, or start for a random one")
    if table.start is None:
        with located(f"{place}.{key}"):
            return checked_start(fixed, key)
    with located(f"{place}.start"):
        return checked_start(build_law(table.start), key)


def _kernel_model(place: str, table: schema.KernelTable) -> MartingaleKernel:
    start, shape = _start(place, table, "x0")
    assets = math.prod(shape)
    noise_dimension = table.noise_dimension or assets
    texts = table.next if isinstance(table.next, list) else [table.next]
    variables = {"k": PLAIN_NUMBER, "X": assets, "S": assets, "Z": noise_dimension}
    with located(f"{place}.next"):
        if len(texts) != assets:
            raise InputError(f"there must be a formula for each of the {assets} assets")
        formulas = [Formula(str(text), variables) for text in texts]

    def kernel(k: int, x: Floats, z: Floats) -> Floats:
        values = {"k": k, "X": as_columns(x), "S": as_columns(x), "Z": as_columns(z)}
        return _evaluate_columns(formulas, values, len(x)).reshape(x.shape)

    with located(place):
        return MartingaleKernel(
            kernel, start, table.steps, noise_dimension=noise_dimension, lipschitz=table.lipschitz
        )


def _arch_model(place: str, table: schema.ArchTable) -> ARCH:
    start, shape = _start(place, table, "x0")
    theta = _coefficient(f"{place}.theta", table.theta, table.corr, shape, _THETA_VARIABLES)
    with located(place):
        return ARCH(theta, start, table.steps, lipschitz=table.lipschitz)


def _diffusion_model(place: str, table: _DiffusionTables) -> Diffusion:
    spot, shape = _start(place, table, "spot")
    if isinstance(table, schema.DiffusionTable):
        sigma = _coefficient(f"{place}.sigma", table.sigma, table.corr, shape, _SIGMA_VARIABLES)
    rate = _curve(f"{place}.rate", table.rate)
    dividend = _curve(f"{place}.dividend", table.dividend)
    times: dict[str, Any] = {"breaks": table.breaks, "cash_dividends": table.cash_dividends}
    with located(place):
        if isinstance(table, schema.DiffusionTable):
            return Diffusion(sigma, spot, rate, dividend, lipschitz=table.lipschitz, **times)
        if isinstance(table, schema.CevTable):
            return CEV(spot, table.vol, table.beta, rate, dividend, corr=table.corr, **times)
        return BlackScholes(spot, table.vol, rate, dividend, corr=table.corr, **times)


def _curve(place: str, entry: schema.FormulaTexts) -> Any:
    """A rate or a dividend yield: a number, a function of time, or a list of those."""
    if isinstance(entry, list):
        return [_curve(f"{place}[{number}]", part) for number, part in enumerate(entry, start=1)]
    if not isinstance(entry, str):
        return entry
    with located(place):
        formula = Formula(entry, {"t": PLAIN_NUMBER})
    return lambda t: formula({"t": t})


def _coefficient(
    place: str,
    entry: schema.Coefficient,
    corr: schema.Correlation | None,
    shape: _Shape,
    names: tuple[str, ...],
) -> Function:
    """The function theta or sigma, of the time and the states.

    `entry` is either the whole matrix, with a row for each asset and a column for each noise, or
    one volatility an asset. Those scale the rows of a square root of the correlation matrix.
    """
    assets = math.prod(shape)
    is_matrix = isinstance(entry, list) and any(isinstance(row, list) for row in entry)
    with located(place):
        rows = _checked_rows(entry, shape, is_matrix)
        if is_matrix and corr is not None:
            raise InputError("a matrix holds the correlation already; remove corr")
        correlation_root = correlation_factor(correlation_matrix(corr, shape))

    time_name, *state_names = names
    variables = {time_name: PLAIN_NUMBER} | dict.fromkeys(state_names, assets)
    formulas = []
    for i, row in enumerate(rows, start=1):
        row_place = f"{place}[{i}]" if isinstance(entry, list) else place
        for j, text in enumerate(row, start=1):
            with located(f"{row_place}[{j}]" if is_matrix else row_place):
                formulas.append(Formula(str(text), variables))

    def coefficient(time: float, states: Floats) -> Floats:
        values = {time_name: time} | dict.fromkeys(state_names, as_columns(states))
        entries = _evaluate_columns(formulas, values, len(states))
        matrices = entries.reshape(len(states), assets, -1)
        if not shape:
            return matrices[:, 0, 0]
        return matrices if is_matrix else matrices * correlation_root

    return coefficient


def _checked_rows(entry: schema.Coefficient, shape: _Shape, is_matrix: bool) -> list[Any]:
    """The formulas of a coefficient, as a list for each asset."""
    assets = math.prod(shape)
    rows: list[Any] = entry if isinstance(entry, list) else [entry]
    if not is_matrix:
        rows = [[text] for text in rows]
    lengths = {len(row) for row in rows}
    if len(rows) != assets or len(lengths) != 1 or 0 in lengths:
        raise InputError(
            f"a model of {counted(assets, 'asset')} needs a formula for each, or a matrix with a "
            "row for each, all of one length"
        )
    if not shape and len(rows[0]) > 1:
        raise InputError("for one asset with several noises, write its start as a list: [100]")
    return rows


def _evaluate_columns(formulas: list[Formula], values: dict[str, Any], points: int) -> Floats:
    """An array ``(points, formulas)``. A constant formula fills its column."""
    columns = [np.broadcast_to(formula(values), points) for formula in formulas]
    return np.stack(columns, axis=1)
