"""Files that describe their own contents: an `.npz` of named arrays, and a manifest in JSON.

The manifest is {"format": "jaxgrid", "version": 1, "value": node}. A node is null, a Boolean, a
number or a string, which stands for itself; or else it is one of

    {"array": name, "dtype": ..., "weak": ...}    {"result": node}
    {"tuple": [nodes]}    {"list": [nodes]}    {"dict": {key: node}}
    {"class": name, "fields": {name: node}}

The archive's comment, which ends the file, holds a CRC-32 of all that comes before it. The first
files had no comment, and rely on the CRC-32 that a zip archive keeps for each member.
"""

import contextlib
import dataclasses
import io
import json
import math
import os
import secrets
import stat
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ._api.cells import Layout
from ._api.functions import Implicit
from ._api.grid_lq import GridLQ
from ._api.grid_nlp import GridNLP, NonlinearOutputs
from ._api.parts import Boundary, Bounds, Cost, Dynamics, Outputs, SharedInputs
from ._api.shapes import unmasked
from ._api.solution import Guess, Solution
from ._api.weights import DiagonalWeight, FullWeight
from ._control.mpc import MPC, MPCState
from ._control.simulate import Rollout
from ._estimation.estimator import Estimate, Estimator
from ._estimation.state import EstimatorState
from ._jax.trees import is_weak, weakly_typed, would_wrap
from ._kkt.methods.auto import Auto
from ._kkt.methods.direct import Direct
from ._kkt.methods.feedback import Feedback
from ._kkt.methods.multigrid import Multigrid
from ._kkt.methods.nested_jacobi import NBJM, NestedJacobi
from ._kkt.methods.riccati import Riccati
from ._kkt.methods.schur import TimeLine
from ._kkt.methods.schwarz import Schwarz
from ._kkt.methods.spectral import Spectral
from ._kkt.options import PCG, Preconditioner, Solver
from ._nlp.loop import SQP
from ._ocp.results import NAMES, RESULTS, code_of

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


_VERSION, _MANIFEST = 1, "manifest"
_CLASSES = {
    kind.__name__: kind
    for kind in [
        GridLQ, Dynamics, Cost, Boundary, Bounds, MPC, Solution, Rollout, Layout, DiagonalWeight,
        FullWeight, Auto, Schwarz, PCG, NBJM, NestedJacobi, Feedback, TimeLine, Spectral, Riccati,
        Outputs, SQP, Estimator, Estimate, Guess, SharedInputs, Multigrid, EstimatorState, Direct,
    ]
}  # fmt: skip

# Those that both NumPy's files and JAX can hold; bfloat16 is stored as float32.
_DTYPES = {"bool", "bfloat16", "float16", "float32", "float64", "complex64", "complex128"}
_DTYPES |= {f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)}

_CODE = " A function is code: save the arrays with eqx.tree_serialise_leaves."
_HINTS = {
    MPCState: " It is a cache: save its u_previous, for mpc.init.",
    GridNLP: " Its functions are code: save its arrays with eqx.tree_serialise_leaves.",
    Implicit: _CODE,
    NonlinearOutputs: _CODE,
}


# From an array's name, its stored value and whether it is weakly typed.
Placing = Callable[[str, np.ndarray, bool], Any]


class _NewerError(Exception):
    """The file holds something that this version does not know."""


def _encode_array(value: Any, where: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if isinstance(value, Tracer):
        raise TypeError(f"{where}: expected a concrete array, got a traced one. Save outside jit.")
    if value.dtype.name not in _DTYPES:
        raise TypeError(
            f"{where}: expected an array of Booleans or of numbers of a standard type, such as "
            f"int32 or float64; got one of {value.dtype}."
        )
    # A zip archive ends a name at NUL, and `numpy.load` takes "a.npy" for the file of "a".
    name = where.removeprefix("value.").replace("\0", "_").replace("\\", "_")
    array = np.asarray(unmasked(where, value))
    while name in arrays or name == _MANIFEST or name.endswith(".npy"):
        name += "_"
    arrays[name] = array if array.dtype.kind in "biufc" else array.astype(np.float32)
    weak = isinstance(value, jax.Array) and is_weak(value) and array.dtype.kind == "f"
    return {"array": name, "dtype": array.dtype.name, "weak": bool(weak)}


def _encode_fields(module: eqx.Module, where: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    fields = {}
    for field in dataclasses.fields(module):
        value = None if field.name == "mesh" else getattr(module, field.name)
        if field.metadata.get("static"):
            value = jax.tree.map(lambda a: a.item() if isinstance(a, np.generic) else a, value)
        if value is not None:
            fields[field.name] = _encode(value, f"{where}.{field.name}", arrays)
    return fields


def _encode(value: Any, where: str, arrays: dict[str, np.ndarray]) -> Any:
    """The node for `value`, whose arrays are added to `arrays`."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(value, where, arrays)
    if isinstance(value, RESULTS):
        return {"result": _encode_array(code_of(value), where, arrays)}
    if kind in (tuple, list):
        return {kind.__name__: [_encode(v, f"{where}.{k}", arrays) for k, v in enumerate(value)]}
    if kind is dict and all(isinstance(key, str) for key in value):
        return {"dict": {k: _encode(v, f"{where}.{k}", arrays) for k, v in value.items()}}
    if _CLASSES.get(kind.__name__) is kind:
        return {"class": kind.__name__, "fields": _encode_fields(value, where, arrays)}
    hint = _HINTS.get(kind, _CODE if callable(value) else "")
    raise TypeError(
        f"{where}: expected a jaxgrid module, an array, a number or a string, or tuples, lists and "
        f"dicts with string keys of those; got a {kind.__name__}.{hint}"
    )


def save(path: str | os.PathLike, value: Any) -> None:
    """Write `value` to one `.npz` file, which `load` reads in this and every later version.

    The file appears whole or not at all. It holds no code and no pickle.

    Args:
        path: The file's name, which is used as it is. A file of that name is replaced, and its
            permissions are kept.
        value: A problem or one of its parts, an `MPC`, an `Estimator`, a solver, what any of these
            returns but an `MPCState`, a `Guess`, a weight or a `Layout`; or tuples, lists and dicts
            of these, of arrays and of numbers. A sharded problem is saved whole, without its mesh.
    """
    target, arrays = _as_path(path).resolve(), {}
    manifest = {"format": "jaxgrid", "version": _VERSION, "value": _encode(value, "value", arrays)}
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path: expected a folder that exists, got {target.parent}.")
    write_arrays(target, {_MANIFEST: np.array(json.dumps(manifest))} | arrays)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path: expected a file's name, got a {type(path).__name__}.")
    return Path(path)


def _decode_module(name: str, fields: dict[str, Any]) -> eqx.Module:
    if (kind := _CLASSES.get(name)) is None:
        raise _NewerError(f"a {name}")
    known = {field.name: field.default for field in dataclasses.fields(kind)}
    if unknown := sorted(fields.keys() - known.keys()):
        raise _NewerError(f"{name}.{unknown[0]}")
    if issubclass(kind, Solver | Preconditioner | SQP):
        return kind(**fields)
    # A constructor would refuse the shapes of a stacked batch, and a weight's takes no leaves.
    module = object.__new__(kind)
    for key, default in known.items():
        absent = None if default is dataclasses.MISSING else default
        object.__setattr__(module, key, fields.get(key, absent))
    return module


def _decode(node: Any, arrays: Mapping[str, np.ndarray], placed: Placing) -> Any:
    """The value of a node, with what `placed` makes of each array."""

    def each(nodes: dict[str, Any]) -> dict[str, Any]:
        return {key: _decode(item, arrays, placed) for key, item in nodes.items()}

    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"array": name, "dtype": dtype, "weak": weak}:
            return placed(name, arrays[name].astype(dtype, copy=False), weak)
        case {"result": codes}:
            codes = _decode(codes, arrays, placed)
            if np.any(arrays[node["result"]["array"]] >= len(NAMES)):
                raise _NewerError("a result")
            return jax.tree.map(lambda _: codes, RESULTS.successful)
        case {"tuple": items} | {"list": items}:
            values = [_decode(item, arrays, placed) for item in items]
            return tuple(values) if "tuple" in node else values
        case {"dict": items}:
            return each(items)
        case {"class": name, "fields": fields}:
            return _decode_module(name, each(fields))
    raise ValueError(f"its manifest holds {node!r}")


def _read(file: Any) -> tuple[Any, Mapping[str, np.ndarray]]:
    """The manifest's node and the arrays, checked on the host: any error is the file's fault."""
    start = file.read(6)
    if start == b"\x93NUMPY":
        raise ValueError("it holds bare arrays. For Equinox's, use eqx.tree_deserialise_leaves")
    if not start.startswith(b"PK"):
        raise ValueError("it is not an .npz file" if start else "it is empty")
    arrays = read_arrays(file)
    if _MANIFEST not in arrays:
        raise ValueError("it has no manifest")
    manifest = json.loads(arrays[_MANIFEST].item())
    if manifest["format"] != "jaxgrid":
        raise ValueError("its manifest is another program's")
    if manifest["version"] > _VERSION:
        raise _NewerError(f"format {manifest['version']}, where this one reads {_VERSION}")
    _decode(manifest["value"], arrays, lambda name, stored, weak: stored)
    return manifest["value"], arrays


def load(path: str | os.PathLike) -> Any:
    """What `save` wrote to `path`, with its arrays on the default device.

    It raises `ValueError` for a file that is truncated, damaged or from a newer jaxgrid, and warns
    if any array is rounded because JAX is in its 32-bit mode. Integers that JAX could not hold come
    back in a NumPy array.
    """
    narrowed: list[str] = []

    def placed(name: str, stored: np.ndarray, weak: bool) -> Any:
        if would_wrap(stored):
            return stored.copy()
        array = jnp.asarray(stored)
        if array.dtype != stored.dtype and stored.dtype.kind not in "iu":
            narrowed.append(f"{name} ({stored.dtype}, now {array.dtype})")
        return weakly_typed(array) if weak else array

    with _as_path(path).open("rb") as file:
        try:
            node, arrays = _read(file)
        except _NewerError as error:
            raise ValueError(
                f"path: {path} is from a newer jaxgrid, and holds {error}. Upgrade to read it."
            ) from None
        except (ValueError, TypeError) as error:
            raise ValueError(f"path: expected a file from jg.save, got {path}: {error}.") from error
        except MemoryError:
            raise
        # What a broken archive raises depends on which of its bytes are wrong.
        except Exception as error:
            raise ValueError(
                f"path: expected a file from jg.save, but {path} is truncated or damaged ({error})."
            ) from error
    value = _decode(node, arrays, placed)
    if narrowed:
        warnings.warn(
            f"{path} holds arrays that do not fit in 32 bits, such as {narrowed[0]}. To keep them, "
            "call jax.config.update('jax_enable_x64', True) before loading.",
            stacklevel=2,
        )
    return value
