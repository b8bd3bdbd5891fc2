"""Writing a file whole, or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from sparsemc._base.errors import InputError

_RANDOM_BYTES = 8  # in the name of a draft, so that two writers do not collide


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` only if the block ends without an error."""
    try:
        target = Path(os.path.realpath(path))  # through a link, as a plain write would go
        if target.exists() and not target.is_file():
            raise InputError(f"{path} cannot be written: it is not a regular file")
        draft = target.with_name(f".sparsemc-{os.urandom(_RANDOM_BYTES).hex()}.part")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}") from error


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless they exist."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"the folder {path} cannot be made: {error.strerror}") from None
