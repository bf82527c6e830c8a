"""An .npz file with a JSON header and a checksum. Reading trusts nothing in it and runs no code from it."""

import hashlib
import json
import math
import os
import re
import zipfile
from typing import Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.files import atomic_write

FORMAT = "rbocp model"
VERSION = 4
MAX_HEADER_CHARACTERS = 16_000_000
MAX_NESTING = 100
MAX_ARRAYS = 100_000
# rbocp writes no compression, but reads a file that was compressed afterwards.
MAX_EXPANSION = 100


class NewerFormat(RbocpError):
    """The file is sound, but a later release has written it."""


def checksum(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    """Return a SHA-256 digest of the header, without its own checksum, and of all arrays."""
    digest = hashlib.sha256(json.dumps({**header, "checksum": None}, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write the file atomically. The header gains the format, the version and the checksum."""
    header = {"format": FORMAT, "version": VERSION, **header}
    try:
        text = json.dumps({**header, "checksum": checksum(header, arrays)}, allow_nan=False)
    except ValueError as error:
        raise RbocpError(f"cannot write {path}: a coefficient holds an infinite number") from error
    if len(text) > MAX_HEADER_CHARACTERS or len(arrays) > MAX_ARRAYS:
        raise RbocpError(
            f"cannot write {path}: the model is above the limit of {MAX_HEADER_CHARACTERS:,} characters in "
            f"its header, or of {MAX_ARRAYS:,} arrays"
        )
    members: dict[str, Any] = {"header": np.array(text), **arrays}
    with atomic_write(path) as file:
        np.savez(file, **members)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays of a file whose sizes, types and checksum are in order."""
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        if "header" not in members:
            raise RbocpError("it has no header")
        if members["header"].file_size > 4 * MAX_HEADER_CHARACTERS + 1024:
            raise RbocpError(f"its header is above the limit of {MAX_HEADER_CHARACTERS:,} characters")
        room = os.path.getsize(path)
        _check_sizes([members["header"]], room)
        # The version comes first, because a newer format may have other arrays and other limits.
        header = _header(str(_array(archive, members.pop("header"), "U", room)))
        if len(members) > MAX_ARRAYS:
            raise RbocpError(f"it has more than the limit of {MAX_ARRAYS:,} arrays")
        _check_sizes(list(members.values()), room)
        arrays = {name: _array(archive, info, "if", room) for name, info in members.items()}
    if header.get("checksum") != checksum(header, arrays):
        raise RbocpError("its contents do not match their checksum")
    return header, arrays


def _check_sizes(members: list[zipfile.ZipInfo], room: int) -> None:
    """Raise if these members claim more than a file of `room` bytes can hold."""
    # Other methods expand without a limit before zipfile looks at the size.
    if any(info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in members):
        raise RbocpError("it is compressed by another method than deflate")
    claimed = sum(info.file_size / (MAX_EXPANSION if info.compress_type else 1) for info in members)
    if max(claimed, sum(info.compress_size for info in members)) > room:
        raise RbocpError(f"its arrays claim more than its {room:,} bytes can hold")


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo, kinds: str, room: int) -> np.ndarray:
    """Read one member, once its type is found among the dtype `kinds` and its shape fits its bytes."""
    npy = np.lib.format
    with archive.open(info) as member:
        if npy.read_magic(member) != (1, 0):
            raise RbocpError(f"{info.filename} is not in version 1.0 of the .npy format")
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.kind not in kinds or (dtype.kind != "U" and dtype.str[1:] not in ("f8", "i4", "i8")):
            raise RbocpError(f"{info.filename} has the type {dtype}, which a model never holds")
        # An empty array takes no bytes, however long its other axes are.
        if (
            math.prod(length or 1 for length in shape) > max(room, info.file_size)
            or math.prod(shape) * dtype.itemsize != info.file_size - member.tell()
        ):
            raise RbocpError(
                f"{info.filename} claims the shape {shape}, which its {info.file_size:,} bytes cannot hold"
            )
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _header(text: str) -> dict[str, Any]:
    """Parse the header, and check its depth, its format and its version."""
    # Escapes go first, so that every quote that remains opens or closes a string.
    outside = "".join(re.sub(r"\\.", "", text).split('"')[::2])
    codes = np.frombuffer(outside.encode(errors="replace"), np.uint8)
    steps = np.isin(codes, list(b"[{")).astype(np.int8) - np.isin(codes, list(b"]}"))
    if np.cumsum(steps, dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise RbocpError(f"its header is nested deeper than the limit of {MAX_NESTING}")
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise RbocpError("its header is not that of an rbocp model")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise RbocpError(f"its format version is {version!r}")
    if version > VERSION:
        raise NewerFormat(
            f"has format version {version}, newer than the version {VERSION} that this rbocp reads; "
            "upgrade rbocp"
        )
    return header
