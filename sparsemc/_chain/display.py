"""A chain's results as text and as tables."""

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._base.tables import Columns, Tabular, point_columns
from sparsemc._chain.expectation.backward import ValueFunctions
from sparsemc._chain.record import Record
from sparsemc._chain.sharing import distinct_matrices, stored_nonzeros

_SHOWN_STEPS = 14  # a longer chain shows only its first and last steps
_BYTES_A_CELL = 24.0  # in the pieces, the joined column and the frame
_WHOLE_PERCENTS = (10, 1e6)  # the range that is shown without decimals or an exponent


def caption(grids: list[Floats], matrices: list[Sparse], defect: float, record: Record) -> str:
    stored = f"{stored_nonzeros(matrices):,} non-zeros"
    if (count := len(distinct_matrices(matrices))) < len(matrices):
        stored += " in one matrix" if count == 1 else f" in {count} matrices"
    lines = [
        f"Chain: {len(matrices)} steps, dimension {grids[0][0].size}, {stored}, "
        f"worst martingale defect {defect:.1e}"
    ]
    if record.scheme is not None:
        noises = ", ".join(dict.fromkeys(map(repr, record.noises)))
        lines.append(f"{record.scheme} scheme; {noises}")
    if record.excess_variance is not None:
        lines.append(f"excess variance {percentage(record.excess_variance)}")
    if record.shrunk is not None and record.shrunk.any():
        lines.append(f"mass of rows with shrunk noise: at most {record.shrunk.max():.1e} a step")
    if record.unmatched is not None:
        lines.append(f"mass of unmatched rows: at most {record.unmatched.max():.1e} a step")
    return "\n".join(lines)


def percentage(share: float) -> str:
    """A share to two significant digits, or to the nearest whole percent if it is large."""
    percent = 100 * share
    least, most = _WHOLE_PERCENTS
    return f"{percent:,.0f}%" if least <= percent < most else f"{percent:.2g}%"


def step_lines(times: Floats, sizes: list[int], entries: list[int]) -> list[str]:
    counts = ["", *(f" {count:>12,}" for count in entries)]
    rows = [
        f"{k:>6} {time:>10.5g} {size:>9,}{counts[k]}"
        for k, (time, size) in enumerate(zip(times, sizes, strict=True))
    ]
    if len(rows) > _SHOWN_STEPS:
        rows = [*rows[:4], f"{'...':>6}", *rows[-3:]]
    return [f"{'step':>6} {'time':>10} {'points':>9} {'non-zeros':>12}", *rows]


def step_columns(
    times: Floats, grids: list[Floats], masses: list[Floats], entries: list[int]
) -> Columns:
    means = np.array([mass @ grid for mass, grid in zip(masses, grids, strict=True)])
    variances = [m @ (x - mean) ** 2 for m, x, mean in zip(masses, grids, means, strict=True)]
    columns: Columns = {"step": range(len(times)), "time": times}
    columns |= {"points": [len(grid) for grid in grids], "nonzeros": [0, *entries]}
    return columns | point_columns("mean", means) | point_columns("std", np.sqrt(variances))


class ValueTables(ValueFunctions, Tabular):
    """`ValueFunctions` whose frame has a row for each date, state and memory."""

    def _columns(self) -> Columns:
        count = sum(table.size for table in self.values)
        entries = max(memory.shape[1] for memory in self.memories)
        size = _BYTES_A_CELL * count * (3 + self.prices[0][0].size + entries)
        require_memory(size, f"a table of {count:,} rows", "read the arrays of one date instead")
        prices = []
        memories = []
        stops = []
        for states, memory, table, exercise in zip(
            self.prices, self.memories, self.values, self.exercise, strict=True
        ):
            prices.append(np.repeat(states, len(memory), axis=0))
            padded = np.pad(
                memory, ((0, 0), (0, entries - memory.shape[1])), constant_values=np.nan
            )
            memories.append(np.tile(padded, (len(states), 1)))
            stops.append(np.zeros(table.size, np.bool_) if exercise is None else exercise.ravel())
        columns: Columns = {"date": np.repeat(self.dates, [table.size for table in self.values])}
        columns |= point_columns("price", np.concatenate(prices))
        columns |= point_columns("memory", np.concatenate(memories))
        columns["value"] = np.concatenate([table.ravel() for table in self.values])
        return columns | {"exercise": np.concatenate(stops)}

    def _shown_columns(self) -> Columns:
        return {
            "date": self.dates,
            "states": [len(states) for states in self.prices],
            "memories": [len(memory) for memory in self.memories],
            "least value": [table.min() for table in self.values],
            "greatest value": [table.max() for table in self.values],
            "exercised": [None if stops is None else stops.sum() for stops in self.exercise],
        }
