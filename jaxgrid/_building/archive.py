"""Named arrays in an `.npz` file that is written whole, and read only if it is undamaged.

The archive's comment, which ends the file, holds a CRC-32 of all that comes before it. The first
files had no comment, and rely on the CRC-32 that a zip archive keeps for each member.
"""

import contextlib
import io
import math
import os
import secrets
import stat
import zipfile
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

_CHUNK = 2**20
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def _seal(checksum: int) -> bytes:
    return b"jaxgrid crc32 %08x" % checksum


def _seal_for(file: BinaryIO) -> bytes:
    """The comment that should end this file. It leaves the file at the comment's start."""
    left, checksum = file.seek(0, os.SEEK_END) - len(_seal(0)), 0
    file.seek(0)
    while left > 0:
        checksum, left = zlib.crc32(file.read(min(left, _CHUNK)), checksum), left - _CHUNK
    return _seal(checksum)


def _copy_permissions(source: Path, destination: Path) -> None:
    old = source.stat()
    if hasattr(os, "chown"):
        # Anyone may keep a group that they are in. Only root may keep another owner.
        for owner, group in [(-1, old.st_gid), (old.st_uid, -1)]:
            with contextlib.suppress(OSError):
                os.chown(destination, owner, group)
    # A file system without permissions shows the same for every file, and may refuse to set them.
    if destination.stat().st_mode != old.st_mode:
        destination.chmod(stat.S_IMODE(old.st_mode))


def write_arrays(target: Path, arrays: dict[str, np.ndarray]) -> None:
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with scratch.open("x+b") as file:
            # Before any data, so that a private file's contents are never open to others.
            if target.exists():
                _copy_permissions(target, scratch)
            with zipfile.ZipFile(file, "w") as archive:
                archive.comment = _seal(0)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.write(_seal_for(file))
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _as_array(name: str, contents: bytes) -> np.ndarray:
    stream = io.BytesIO(contents)
    shape, fortran, dtype = _HEADERS[np.lib.format.read_magic(stream)](stream)
    claimed, found = math.prod(shape) * dtype.itemsize, len(contents) - stream.tell()
    if claimed != found:
        raise ValueError(f"the header of {name} claims {claimed} bytes, where it has {found}")
    flat = np.frombuffer(contents, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C")


def read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """No header decides how much memory is taken. Damage can raise an error of any type."""
    size = file.seek(-2, os.SEEK_END) + 2
    # An archive without a comment ends with that comment's length.
    if file.read() != b"\0\0" and _seal_for(file) != file.read():
        raise ValueError("it is truncated or damaged, since its checksum is wrong")
    with zipfile.ZipFile(file) as archive:
        if any(member.compress_size > size for member in archive.infolist()):
            raise ValueError("it is damaged, since it claims to hold more than its size")
        members = (name for name in archive.namelist() if name.endswith(".npy"))
        return {name.removesuffix(".npy"): _as_array(name, archive.read(name)) for name in members}
