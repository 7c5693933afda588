"""Factorise the whole KKT matrix on the host, zeros inside the blocks left out.

Each solve is one call to the host, with the matrix and the right-hand side. So it is a pure
function, which JAX may batch or repeat. The host only remembers work that it need not do again.
"""

import dataclasses
import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._jax.control import vary, when
from ..._linalg.ldl import LDL, estimated_fill
from ..._ocp.system import Point, System
from ..options import Solver, refuse_sharded
from ..solver import KKT, TOO_LARGE, Correction, KKTSolver, Progress, StoppingRule
from ..sparse import CONSTANTS, Pattern, Values

# QDLDL keeps a float64 and an int64 for each entry of the factor.
_BYTES = 16
# The most patterns that are kept, and the most bytes for all but the one in use.
_KEPT, _KEPT_BYTES = 8, 2**29


class _Layout(NamedTuple):
    """A system, its scales, and a point, as their arrays' shapes."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(tree: Any) -> "_Layout":
        leaves, structure = jax.tree.flatten(tree)
        return _Layout(structure, tuple(leaf.shape for leaf in leaves))

    def places(self) -> Any:
        """The tree, with each number's place in its flattened form."""
        ends = np.cumsum(list(map(math.prod, self.shapes)))
        parts = np.split(np.arange(ends[-1]), ends[:-1])
        return self.structure.unflatten(map(np.reshape, parts, self.shapes))


class _Factorisation:
    """For all matrices of one layout that have certain zeros."""

    def __init__(self, layouts: tuple[_Layout, _Layout], nonzero: np.ndarray):
        (system, scales), z = (layout.places() for layout in layouts)
        self.layouts, self.pattern = layouts, Pattern.of(system, z, nonzero)
        pairs = zip(scales, z, strict=True)
        self.scales = np.concatenate([np.broadcast_to(a, b.shape) for a, b in pairs], None)
        self.primal, border = np.zeros((2, len(self.scales)), bool)
        self.primal[np.concatenate(z.primal, None)] = True
        border[sum(each.size for each in z.grid) :] = True
        self.bytes = _BYTES * estimated_fill(self.pattern.upper, border)
        self.ldl: LDL | None = None
        self.values: Values = np.empty(0)  # those that are factorised

    def entries(self, layouts: tuple[_Layout, _Layout], values: Values) -> np.ndarray | None:
        """`None` if the pattern lacks some, or has so many to spare that it would be slow."""
        if layouts != self.layouts or values[self.pattern.unused].any():
            return None
        entries = self.pattern.entries(values)
        spare = len(entries) > 2 * (np.count_nonzero(entries) + len(self.scales))
        return None if spare else entries


# The one that was used last comes first.
_kept: list[_Factorisation] = []
_lock = threading.Lock()


def _factorised(layouts: tuple[_Layout, _Layout], values: Values) -> _Factorisation:
    """Without factors, if they would not fit in memory."""
    if _kept and _kept[0].layouts == layouts and np.array_equal(_kept[0].values, values):
        return _kept[0]
    for found in _kept:
        if (entries := found.entries(layouts, values)) is not None:
            break
    else:
        found = _Factorisation(layouts, values != 0)
        entries = found.pattern.entries(values)
    others = [each for each in _kept if each is not found][: _KEPT - 1]
    while sum(each.bytes for each in others) > _KEPT_BYTES:
        others.pop()
    _kept[:] = found, *others
    if found.ldl is None and found.bytes < psutil.virtual_memory().available:
        found.ldl = LDL(found.pattern.upper, found.primal)
    if found.ldl is not None:
        # An interrupt must not leave the old values with the new factors.
        found.values = np.empty(0)
        found.ldl.factorise(entries, values[found.scales] ** -2)
        found.values = values.copy()
    return found


def _on_host(layouts: tuple[_Layout, _Layout], dtype: Any, *words: Any) -> np.ndarray:
    """The solution, its largest residual, and 1 if that is small enough, or -1 without factors."""
    values, given = (np.asarray(a).view(dtype).ravel().astype(float, copy=False) for a in words)
    answer = np.full(len(given) + 1, np.nan)
    answer[-1] = 0
    if np.isfinite(values).all():
        with _lock, np.errstate(all="ignore"):
            if (found := _factorised(layouts, values)).ldl is None:
                answer[:-1], answer[-1] = 0, -1
            else:
                z, left, answer[-1] = found.ldl.solve(given[:-1], values[found.scales], given[-1])
                answer[:-2], answer[-2] = z, np.abs(left).max()
    with np.errstate(over="ignore"):
        return answer.astype(dtype, copy=False).view(np.uint16).reshape(len(answer), -1)


def _matrix(kkt: KKT) -> tuple[System, Point]:
    """Only what the host reads."""
    system: Any = kkt.system.blocks_alone()
    links, mass = system.links, system.mass
    system = dataclasses.replace(
        system,
        A_transposed=None,
        output_states=None,
        links=links and links._replace(B_transposed=None),
        mass=mass and mass._replace(E_transposed=None, amplification=None),
    )
    return system, kkt.scaling.scales()


class SparseLDL(KKTSolver):
    """Its "factors" are the matrix's values."""

    @property
    def is_direct(self) -> bool:
        return True

    @property
    def takes_whole_system(self) -> bool:
        return True

    def init(self, kkt: KKT) -> Float[Array, " values"]:
        parts = *jax.tree.leaves(_matrix(kkt)), np.array(CONSTANTS)
        return jnp.concatenate([jnp.asarray(a, kkt.system.B.dtype).ravel() for a in parts])

    def solve(
        self, factors: Array, kkt: KKT, rhs: Point, stop: StoppingRule, progress: Progress
    ) -> Correction:
        b, unravel = ravel_pytree(rhs)
        size, layouts = kkt.system.topology.norm(b), (_Layout.of(_matrix(kkt)), _Layout.of(rhs))
        given = jnp.append(b, stop.reduction(jnp.where(size > 0, size, 1)).astype(b.dtype))

        def solved(_: Correction) -> Correction:
            # As integers, since the host's thread may not have float64 enabled.
            words = [lax.bitcast_convert_type(a, jnp.uint16) for a in (factors, given)]
            shape = jax.ShapeDtypeStruct((len(b) + 2, words[1].shape[1]), jnp.uint16)
            on_host = functools.partial(_on_host, layouts, b.dtype)
            answer = jax.pure_callback(on_host, shape, *words, vmap_method="sequential")
            answer = lax.bitcast_convert_type(answer, b.dtype)
            after = progress.record(answer[-2])
            after = after._replace(steps=jnp.where(answer[-1] < 0, TOO_LARGE, after.steps))
            return Correction(unravel(answer[:-2]), answer[-1] > 0, after)

        nothing = Correction(jax.tree.map(jnp.zeros_like, rhs), size == 0, progress)
        return when((size != 0) & (progress.steps < stop.max_steps), solved, vary(nothing, factors))


class Direct(Solver):
    """A sparse LDL' factorisation of each Newton system, on the host. Options: see `Solver`.

    It takes any convex problem on one device. It is quick where the factors stay sparse: on chains,
    cascades and thin grids.
    """

    def _method(self, system: System, room: float) -> KKTSolver:
        refuse_sharded("Direct", system)
        return SparseLDL()
