"""Our versioned ``.npz`` files, and reading one that may be damaged or hostile.

``numpy.load`` allocates whatever a header claims. Here each claim is first compared with what the
file holds, and only plain numbers and text are read.
"""

import hashlib
import math
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sparsemc._base.atomic import replacing
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory

Arrays: TypeAlias = dict[str, NDArray[Any]]
T = TypeVar("T")

MOST_INFLATION = 100  # how many times its own size a compressed file may unpack to
_SLACK_BYTES = 1 << 20  # an excess smaller than this is never called absurd
_CHUNK_BYTES = 1 << 22  # arrays are read in pieces, so that none is in memory twice
_MEMORY_MARGIN = 1.2  # a rough allowance for the buffers of unpacking
_ZIP_MAGIC = b"PK\x03\x04"
# An .npy file of version 1.0 has these bytes, the length of its header, the header, and the data.
_NPY_MAGIC = b"\x93NUMPY\x01\x00"
_NPY_PREFIX_BYTES = len(_NPY_MAGIC) + 2
_HEADER = re.compile(
    rb"\{'descr': '([<>|][biufU]\d{1,6})', 'fortran_order': (False|True), "
    rb"'shape': \(((?:\d{1,30},? ?){0,8})\),? ?\} *\n"
)
# For each of NumPy's kinds, its name in messages and the sizes in bytes that we accept, if limited.
_KINDS: dict[str, tuple[str, tuple[int, ...]]] = {
    "f": ("float64", (8,)),
    "i": ("int32 or int64", (4, 8)),
    "b": ("booleans", ()),
    "U": ("text", ()),
}
# These are what reading a damaged zip file can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, OverflowError, RuntimeError)


def digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Hash the names, types, shapes and values by SHA-256. docs/saving.md gives the recipe."""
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
    array = arrays.pop(name)
    description, widths = _KINDS[kind]
    if array.dtype.kind != kind or (widths and array.dtype.itemsize not in widths):
        raise InputError(f"{name} must hold {description}, not {array.dtype}")
    lengths = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, actual) for wanted, actual in lengths):
        wanted = str(shape).replace("None", "N")
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}")
    return array


class Archive:
    """The arrays of an open file of `size` bytes. Every fault is an `InputError`."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        start = file.read(len(_ZIP_MAGIC))
        if not size:
            raise InputError("it is empty")
        if not _ZIP_MAGIC.startswith(start):
            raise InputError("it is not an .npz file")
        try:
            self._zip = zipfile.ZipFile(file)
        except (*_DAMAGE, ValueError):
            raise InputError("it is cut short or damaged: its index cannot be read") from None
        members = self._zip.infolist()
        self._members = {member.filename.removesuffix(".npy"): member for member in members}
        if len(self._members) < len(members):
            raise InputError("it is damaged or altered: it holds one array twice")
        unpacked = sum(member.file_size for member in members)
        if unpacked > MOST_INFLATION * size + _SLACK_BYTES:
            raise InputError(f"it claims an absurd size: {unpacked:,} bytes in a file of {size:,}")
        require_memory(_MEMORY_MARGIN * unpacked, "it", "load it on a larger machine")

    @property
    def names(self) -> list[str]:
        return list(self._members)

    def read(self, name: str) -> NDArray[Any]:
        """Return a writeable array, in this machine's byte order."""
        member = self._members[name]
        try:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("unknown compression")
            with self._zip.open(member) as stream:
                return _read_npy(stream, member.file_size, f"the array {name!r:.60}")
        except InputError:
            raise
        except (*_DAMAGE, ValueError) as error:
            raise InputError(f"it is damaged: reading {name!r:.60} gives {error!r:.100}") from None


class FileFormat(NamedTuple):
    """A kind of file, which holds its `name`, its version and a checksum beside its arrays."""

    name: str
    version: int  # the one that is written, and the latest that is read
    writer: str  # the method that writes it, for messages

    def write(self, path: Path, arrays: Arrays) -> None:
        """Write the file whole, or not at all."""
        heading = {"format": np.array(self.name), "version": np.array(self.version, np.int64)}
        arrays = heading | arrays
        arrays["sha256"] = np.array(digest(arrays))
        with replacing(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def read(self, path: Path, build: Callable[[Arrays, int], T]) -> T:
        """Verify the file, and return ``build(arrays, version)``. Every fault names the file."""
        try:
            if path.exists() and not path.is_file():  # opening a pipe would wait for ever
                raise InputError("it is not a regular file")
            with path.open("rb") as file:
                arrays, version = self._verified(Archive(file, os.fstat(file.fileno()).st_size))
            return build(arrays, version)
        except OSError as error:
            raise InputError(f"{path} cannot be loaded: {error.strerror or error}") from error
        except InputError as error:
            raise InputError(f"{path} cannot be loaded: {error}") from None

    def _verified(self, archive: Archive) -> tuple[Arrays, int]:
        """The version is read first, since a later one may have another checksum."""
        heading = ("format", "version")
        arrays = {name: archive.read(name) for name in archive.names if name in heading}
        if len(arrays) < len(heading) or str(arrays["format"]) != self.name:
            raise InputError(f"it was not written by {self.writer}, or has been altered")
        version = int(take(dict(arrays), "version", "i", ()))
        if version > self.version:
            raise InputError(
                f"it is from a newer version of sparsemc: its format is version {version}, and "
                f"this release reads up to {self.version}; upgrade sparsemc"
            )
        arrays |= {name: archive.read(name) for name in archive.names if name not in arrays}
        if str(arrays.pop("sha256", "")) != digest(arrays) or version < 1:
            raise InputError("it has been altered since it was saved: its checksum does not match")
        del arrays["format"], arrays["version"]
        return arrays, version


def _read_npy(stream: IO[bytes], size: int, what: str) -> NDArray[Any]:
    """Read one array from a stream of `size` bytes. `what` names it in messages."""
    header = _read_header(stream, what)
    count = math.prod(header.shape)
    claimed = count * header.dtype.itemsize
    held = size - header.size
    if claimed != held or not header.dtype.itemsize:
        adjective = "an absurd" if claimed > held + _SLACK_BYTES else "a wrong"
        raise InputError(
            f"it claims {adjective} size: {what} has the shape {header.shape}, "
            f"and holds {held:,} bytes"
        )
    flat = np.empty(count, header.dtype)
    raw = flat.view(np.uint8)
    for start in range(0, held, _CHUNK_BYTES):
        chunk = stream.read(_CHUNK_BYTES)
        if len(chunk) != min(_CHUNK_BYTES, held - start):
            raise InputError(f"it is cut short or damaged: {what} ends early")
        raw[start : start + _CHUNK_BYTES] = np.frombuffer(chunk, np.uint8)
    array = flat.reshape(header.shape, order="F" if header.fortran_order else "C")
    array = np.asarray(array, header.dtype.newbyteorder("="), order="C")
    if array.dtype.kind == "U":
        code_points = array.reshape(-1).view(np.uint32)
        if code_points.max(initial=0) > sys.maxunicode:
            raise InputError(f"it is damaged or altered: {what} is not valid text")
    return array


class _NpyHeader(NamedTuple):
    dtype: np.dtype[Any]
    fortran_order: bool
    shape: tuple[int, ...]
    size: int  # the bytes before the data


def _read_header(stream: IO[bytes], what: str) -> _NpyHeader:
    prefix = stream.read(_NPY_PREFIX_BYTES)
    length = int.from_bytes(prefix[len(_NPY_MAGIC) :], "little")
    fields = _HEADER.fullmatch(stream.read(length))
    if not prefix.startswith(_NPY_MAGIC) or fields is None:
        raise InputError(
            f"it is damaged or altered: {what} is not plain numbers or text (pickled objects are "
            "never read)"
        )
    type_code, fortran_order, lengths = fields.groups()
    try:
        dtype = np.dtype(type_code.decode())
    except TypeError:
        raise InputError(f"it is damaged or altered: {what} has an unknown type") from None
    shape = tuple(map(int, re.findall(rb"\d+", lengths)))
    return _NpyHeader(dtype, fortran_order == b"True", shape, len(prefix) + length)
