"""Saving and loading beside NumPy's own, and building on a process pool beside the threads.

python benchmarks/saving.py [POINTS]
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import side_by_side

import sparsemc as sm


def report(name, ours, peer):
    print(f"{name}: {ours.median:.3g} s, {ours.median / peer.median:.2f} times the peer")


def main(size):
    model = sm.BlackScholes([100, 96], [0.2, 0.1], corr=0.5).euler(1, 4)
    chain = sm.build_chain(model, size)
    with tempfile.TemporaryDirectory() as folder:
        ours, peers = Path(folder, "chain.npz"), Path(folder, "plain.npz")
        chain.save(ours)

        def plain_load():
            with np.load(ours) as file:
                return dict(file)

        arrays = plain_load()
        times = side_by_side(lambda: chain.save(ours), lambda: np.savez(peers, **arrays))
        report("save, against numpy.savez", *times)
        report("load, against numpy.load", *side_by_side(lambda: sm.load(ours), plain_load))
    with ProcessPoolExecutor() as pool:
        times = side_by_side(
            lambda: sm.build_chain(model, size, executor=pool), lambda: sm.build_chain(model, size)
        )
    report("build on a process pool, against threads", *times)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2500)
