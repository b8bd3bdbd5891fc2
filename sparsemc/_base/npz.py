"""Reading an ``.npz`` file that may be damaged or hostile.

``numpy.load`` allocates whatever a header claims. Here each claim is first compared with what the
file holds, and only plain numbers and text are read.
"""

import hashlib
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory

Arrays: TypeAlias = dict[str, NDArray[Any]]

MOST_INFLATION = 100  # how many times its own size a compressed file may unpack to
_SMALL = 1 << 20
_CHUNK = 1 << 22
_HEADER = re.compile(
    rb"\{'descr': '([<>|][biufU]\d{1,6})', 'fortran_order': (False|True), "
    rb"'shape': \(((?:\d{1,30},? ?){0,8})\),? ?\} *\n"
)
_KINDS: dict[str, tuple[str, tuple[int, ...]]] = {
    "f": ("float64", (8,)),
    "i": ("int32 or int64", (4, 8)),
    "b": ("booleans", ()),
    "U": ("text", ()),
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError)


def digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    """SHA-256 of the names, types, shapes and values. docs/saving.md gives the recipe."""
    total = hashlib.sha256()
    for name in sorted(arrays):
        array = np.asarray(arrays[name], arrays[name].dtype.newbyteorder("<"), order="C")
        total.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        total.update(array.reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def take(arrays: Arrays, name: str, kind: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
    """Remove an array of this `shape`, where None is any length, and `kind`, a key of `_KINDS`."""
    if name not in arrays:
        raise InputError(f"the array {name!r} is missing")
    array, (description, widths) = arrays.pop(name), _KINDS[kind]
    if array.dtype.kind != kind or (widths and array.dtype.itemsize not in widths):
        raise InputError(f"{name} must hold {description}, not {array.dtype}")
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for wanted, found in lengths):
        wanted = str(shape).replace("None", "N")
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}")
    return array


class Archive:
    """The arrays of an open file of `size` bytes. Every fault is an `InputError`."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        start = file.read(4)
        if not size or not b"PK\x03\x04".startswith(start):
            raise InputError("it is not an .npz file" if size else "it is empty")
        try:
            self._zip = zipfile.ZipFile(file)
        except (*_DAMAGE, ValueError):
            raise InputError("it is cut short or damaged: its index cannot be read") from None
        members = self._zip.infolist()
        self._members = {member.filename.removesuffix(".npy"): member for member in members}
        if len(self._members) < len(members):
            raise InputError("it is damaged or altered: it holds one array twice")
        unpacked = sum(member.file_size for member in members)
        if unpacked > MOST_INFLATION * size + _SMALL:
            raise InputError(f"it claims an absurd size: {unpacked:,} bytes in a file of {size:,}")
        require_memory(1.2 * unpacked, "it", "load it on a larger machine")

    @property
    def names(self) -> list[str]:
        return list(self._members)

    def read(self, name: str) -> NDArray[Any]:
        """A writeable array, in this machine's byte order."""
        member = self._members[name]
        try:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unknown compression")
            with self._zip.open(member) as stream:
                return _array(stream, member.file_size, f"the array {name!r:.60}")
        except InputError:
            raise
        except (*_DAMAGE, ValueError) as error:
            raise InputError(f"it is damaged: reading {name!r:.60} gives {error!r:.100}") from None


def _array(stream: IO[bytes], size: int, what: str) -> NDArray[Any]:
    magic = stream.read(10)
    length = int.from_bytes(magic[8:], "little")
    header = _HEADER.fullmatch(stream.read(length))
    if magic[:8] != b"\x93NUMPY\x01\x00" or header is None:
        raise InputError(
            f"it is damaged or altered: {what} is not plain numbers or text (pickled objects are "
            "never read)"
        )
    try:
        dtype = np.dtype(header[1].decode())
    except TypeError:
        raise InputError(f"it is damaged or altered: {what} has an unknown type") from None
    shape = tuple(map(int, re.findall(rb"\d+", header[3])))
    claimed, held = math.prod(shape) * dtype.itemsize, size - len(magic) - length
    if claimed != held or not dtype.itemsize:
        raise InputError(
            f"it claims {'an absurd' if claimed > held + _SMALL else 'a wrong'} size: {what} has "
            f"the shape {shape}, and holds {held:,} bytes"
        )
    flat = np.empty(math.prod(shape), dtype)
    raw = flat.view(np.uint8)
    for start in range(0, held, _CHUNK):
        part = stream.read(_CHUNK)
        if len(part) != min(_CHUNK, held - start):
            raise InputError(f"it is cut short or damaged: {what} ends early")
        raw[start : start + _CHUNK] = np.frombuffer(part, np.uint8)
    array = flat.reshape(shape, order="F" if header[2] == b"True" else "C")
    array = np.asarray(array, dtype.newbyteorder("="), order="C")
    if dtype.kind == "U" and array.reshape(-1).view(np.uint32).max(initial=0) > 0x10FFFF:
        raise InputError(f"it is damaged or altered: {what} is not valid text")
    return array
