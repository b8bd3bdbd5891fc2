"""The file of a saved chain. docs/saving.md describes it, and a change must raise `VERSION`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._base.npz import Arrays, FileFormat, take
from sparsemc._chain.record import Record, record_arrays, take_record
from sparsemc._chain.sharing import first_uses
from sparsemc._models.forward import ForwardMap

VERSION = 2
FORMAT = FileFormat("sparsemc.chain", VERSION, "Chain.save")
_TOTAL = 2e-8  # the most by which a row that passed its recheck can miss 1


@dataclass(frozen=True)
class Contents:
    grids: list[Floats]
    transitions: list[Sparse]
    initial: Floats
    times: Floats
    forward: ForwardMap
    record: Record


def write_chain(path: Path, chain: Contents) -> None:
    arrays: Arrays = {
        "times": chain.times,
        "discounts": chain.forward.discounts,
        "growth": chain.forward.growth,
    }
    if chain.forward.shifts is not None:
        arrays["shifts"] = chain.forward.shifts
    arrays["initial"] = chain.initial
    arrays["grid_numbers"] = np.array(first_uses(chain.grids), np.int64)
    arrays["matrix_numbers"] = np.array(first_uses(chain.transitions), np.int64)
    for k in np.unique(arrays["grid_numbers"]):
        arrays[f"grid_{k}"] = chain.grids[k]
    for k in np.unique(arrays["matrix_numbers"]):
        matrix = chain.transitions[k]
        arrays |= {f"{part}_{k}": getattr(matrix, part) for part in ("data", "indices", "indptr")}
    try:
        arrays |= record_arrays(chain.record)
        # A file that could not be loaded must not replace a good one.
        _contents(dict(arrays), VERSION)
    except InputError as error:
        raise InputError(f"{path} is not written, since the chain is not valid: {error}") from None
    FORMAT.write(path, arrays)


def read_chain(path: Path) -> Contents:
    return FORMAT.read(path, _usable_contents)


def _usable_contents(arrays: Arrays, version: int) -> Contents:
    try:
        chain = _contents(arrays, version)
    except InputError as error:
        raise InputError(f"it is not a valid chain: {error}") from None
    # A shared grid is small in the file, but a mass and a price are kept for each of its uses.
    needed = sum(grid.nbytes + grid.itemsize * len(grid) for grid in chain.grids)
    require_memory(needed, "using it", "load it on a larger machine")
    return chain


def _contents(arrays: Arrays, version: int) -> Contents:
    """The arrays are checked and never changed, so that answers stay the same to the last bit."""
    times = _finite(arrays, "times", (None,))
    if not len(times) or (times[1:] <= times[:-1]).any():
        raise InputError("times must be increasing")
    # The shape of one state: any of at most one axis, and then the same throughout.
    state = np.shape(arrays.get("grid_0", 0))[1:2]
    grids: list[Floats] = []
    for k, first in enumerate(_first_uses(arrays, "grid_numbers", len(times), version)):
        grids.append(grids[first] if first < k else _finite(arrays, f"grid_{k}", (None, *state)))
    if not all(grid.size for grid in grids):
        raise InputError("a grid is empty")
    discounts = _finite(arrays, "discounts", times.shape)
    growth = _finite(arrays, "growth", (len(times), *state))
    if min(discounts.min(), growth.min()) <= 0:
        raise InputError("discounts and growth must be positive")
    has_shifts = version > 1 and "shifts" in arrays
    shifts = _finite(arrays, "shifts", growth.shape) if has_shifts else None
    initial = take(arrays, "initial", "f", (len(grids[0]),))
    checks.probabilities(initial, len(initial), "initial")
    matrices = _matrices(arrays, grids, version)
    record = take_record(arrays, len(matrices), version)
    if arrays:
        raise InputError(f"the array {min(arrays)!r:.60} has no place in it")
    return Contents(grids, matrices, initial, times, ForwardMap(growth, discounts, shifts), record)


def _first_uses(arrays: Arrays, name: str, count: int, version: int) -> list[int]:
    """For each of `count` grids or matrices, the k in the name under which it is stored."""
    if version == 1:  # nothing was shared
        return list(range(count))
    positions = np.arange(count)
    numbers = take(arrays, name, "i", (count,))
    if (numbers < 0).any() or (numbers > positions).any() or (numbers[numbers] != numbers).any():
        raise InputError(f"each entry of {name} must be the first position that holds that entry")
    return [int(number) for number in numbers]


def _matrices(arrays: Arrays, grids: list[Floats], version: int) -> list[Sparse]:
    matrices: list[Sparse] = []
    for k, first in enumerate(_first_uses(arrays, "matrix_numbers", len(grids) - 1, version)):
        shape = (len(grids[k]), len(grids[k + 1]))
        matrix = matrices[first] if first < k else _matrix(arrays, k, *shape)
        if matrix.shape != shape:
            raise InputError(
                f"step {k} needs a matrix of shape {shape}, and shares that of step {first}, which "
                f"has the shape {matrix.shape}"
            )
        matrices.append(matrix)
    return matrices


def _finite(arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> Floats:
    array = take(arrays, name, "f", shape)
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite")
    return array


def _matrix(arrays: Arrays, k: int, rows: int, columns: int) -> Sparse:
    data = _finite(arrays, f"data_{k}", (None,))
    indices = take(arrays, f"indices_{k}", "i", data.shape)
    offsets = take(arrays, f"indptr_{k}", "i", (rows + 1,))
    # Compiled code reads through these without looking.
    if offsets[0] != 0 or offsets[-1] != len(data) or (offsets[1:] <= offsets[:-1]).any():
        raise InputError(f"indptr_{k} must increase from 0 to the number of entries")
    if indices.min() < 0 or indices.max() >= columns:
        raise InputError(f"indices_{k} points outside the next grid")
    if data.min() < 0 or data.max() > 1 + _TOTAL:
        raise InputError(f"transition {k} has an entry that is not a probability")
    sums = np.add.reduceat(data, offsets[:-1])
    if abs(sums[row := int(np.abs(sums - 1).argmax())] - 1) > _TOTAL:
        raise InputError(f"row {row} of transition {k} sums to {float(sums[row])!r}, not 1")
    return csr_array((data, indices, offsets), shape=(rows, columns))
