"""How reading grows with the file, beside pandas: python benchmarks/reading.py [ROWS]

The smaller file has the size of a large download: 5,500 rows and 0.8 MB.
"""

import logging
import runpy
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import pandas as pd
from timing import side_by_side

import sparsemc as sm

SAMPLES = runpy.run_path(str(Path(__file__).parents[1] / "docs/examples/quotes/make_samples.py"))
STRIKES = range(400, 1775, 5)


def write(rows: int, folder: str) -> Path:
    weeks = max(1, round(rows / (2 * len(STRIKES))))
    expiries = [SAMPLES["TODAY"] + timedelta(weeks=n + 1) for n in range(weeks)]
    header, *body = SAMPLES["yahoo"](SAMPLES["chain"](expiries, STRIKES))
    frame = pd.DataFrame(body, columns=header)
    for n in range(5):  # columns that are not used, as downloads have
        frame[f"greek{n}"] = (frame.index + 0.5) / (7 + n) ** 0.5
    frame.to_csv(path := Path(folder, f"{rows}.csv"), index=False)
    return path


def measure(rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = write(rows, folder), write(10 * rows, folder)
        *ours, peer = side_by_side(
            lambda: sm.read_quotes(small),
            lambda: sm.read_quotes(large),
            lambda: pd.read_csv(large),
            rounds=3,
        )
        for path, timing in zip((small, large), ours, strict=True):
            size = path.stat().st_size / 1e6
            print(f"{size:.1f} MB, {len(sm.read_quotes(path)):,} quotes: {timing.median:.2f} s")
    print(f"Ten times the rows take {ours[1].median / ours[0].median:.1f} times as long,")
    print(f"and {ours[1].median / peer.median:.0f} times what pandas takes only to parse them")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    measure(int(sys.argv[1]) if len(sys.argv) > 1 else 5_500)
