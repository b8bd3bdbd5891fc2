"""Libraries that only some features need."""

import importlib
from typing import Any

from sparsemc._base.errors import SparsemcError


class MissingLibrary(SparsemcError, ImportError):
    """An optional library is not installed."""


def optional(module: str, purpose: str, requirement: str) -> Any:
    """Import `module`, or say that `purpose` needs ``pip install requirement``."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibrary(
            f'{purpose} needs {module.partition(".")[0]} ({error}); pip install "{requirement}"'
        ) from error
