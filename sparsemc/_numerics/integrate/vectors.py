"""Vectors in three dimensions, eight at a time."""

from typing import TypeAlias

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import lanewise
from sparsemc._base.lanes import Lanes, Mask, fma, take, take_pair, where
from sparsemc._numerics.integrate.elementary import minor

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]


@lanewise
def take_vector(array: Floats, flat_indices: Ints, first: int, column: int) -> Vector:
    """The vectors that start at ``flat_indices[first : first + WIDTH, column]`` in the array."""
    x, y = take_pair(array, flat_indices, first, column, 0)
    z = take(array, flat_indices, first, column, 2)
    return x, y, z


@lanewise
def add_multiple(u: Vector, factor: Lanes, v: Vector) -> Vector:
    """``u + factor * v``."""
    return fma(factor, v[0], u[0]), fma(factor, v[1], u[1]), fma(factor, v[2], u[2])


@lanewise
def minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@lanewise
def scaled(u: Vector, factor: Lanes) -> Vector:
    return u[0] * factor, u[1] * factor, u[2] * factor


@lanewise
def dot(u: Vector, v: Vector) -> Lanes:
    return fma(u[0], v[0], fma(u[1], v[1], u[2] * v[2]))


@lanewise
def cross(u: Vector, v: Vector) -> Vector:
    """The cross product, without cancellation."""
    return (
        minor(u[1], u[2], v[1], v[2]),
        minor(u[2], u[0], v[2], v[0]),
        minor(u[0], u[1], v[0], v[1]),
    )


@lanewise
def choose(mask: Mask, u: Vector, v: Vector) -> Vector:
    """u in the lanes where `mask` is true, and v in the others."""
    return where(mask, u[0], v[0]), where(mask, u[1], v[1]), where(mask, u[2], v[2])


@lanewise
def swap_vectors(mask: Mask, u: Vector, v: Vector) -> tuple[Vector, Vector]:
    """(v, u) in the lanes where `mask` is true, and (u, v) in the others."""
    return choose(mask, v, u), choose(mask, u, v)
