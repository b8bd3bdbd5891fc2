"""Functions for workers to run, which they must be able to import."""

import multiprocessing
import os
import sys
import threading
from pathlib import Path

import numpy as np


def die_once(marker):
    """End this process abruptly, if it is a worker and the first to come here."""
    if multiprocessing.parent_process() is not None:
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(9)


def square(marker, n):
    if n == 5:
        die_once(marker)
    return n * n


def dying_kernel(marker, k, x, z):
    if k == 2:
        die_once(marker)
    return x + np.hypot(1, 0.1 * x) * z


def die_while_answering(marker, n):
    def watch(thread):
        while not Path(marker).exists():
            frame = sys._current_frames()[thread]
            if frame.f_code.co_name == "_send" and frame.f_locals.get("remaining", 0) > n:
                die_once(marker)

    if multiprocessing.parent_process() is not None:
        threading.Thread(target=watch, args=[threading.get_ident()], daemon=True).start()
    return bytes(n)


class Awkward(Exception):
    """Unpickling it fails, which would break a pool."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def fail(n):
    raise Awkward("item", n)
