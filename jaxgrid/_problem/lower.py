"""Lower one device's part of a table to the quadratic program that the solvers see."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Field, contiguous, materialise, matvec, pad_time, symmetric, total
from .._grid.halo import Halo
from .._grid.stencil import CENTRE, NEIGHBOURS, Stencil
from .results import RESULTS, first_failure
from .system import Point, System
from .table import BOUNDS, WITH_STATE, Table, edge_name


class Limit(NamedTuple):
    """lower <= w - softness * multiplier <= upper; softness is 1 / penalty, and 0 if hard."""

    lower: Field
    upper: Field
    softness: Field


# Both are keyed by "x" and "u", and hold only what is bounded.
Limits = dict[str, Limit]
Multipliers = dict[str, Field]


class Program(eqx.Module):
    system: System
    start_and_offsets: Float[Array, "T+1 n K N"]
    linear: tuple[Field, Field]
    reference: tuple[Field, Field] | None
    limits: Limits

    def rhs(self) -> Point:
        Hx, Hu = self.system.hessian(*self.reference) if self.reference else self.system.zero()[:2]
        q, r = self.linear
        return Point(Hx - q, Hu - r, -self.start_and_offsets)

    def cost_terms(self, x: Field, u: Field) -> Float[Array, ""]:
        """This device's share of J, without the penalties of soft bounds."""
        (q, r), (x_ref, u_ref) = self.linear, self.reference or (0, 0)
        dx, du = x - x_ref, u - u_ref
        Hx, Hu = self.system.hessian(dx, du)
        return jnp.sum(materialise(0.5 * dx * Hx + q * x)) + jnp.sum(
            materialise(0.5 * du * Hu + r * u)
        )


def grid_last(array: Array) -> Array:
    return contiguous(jnp.moveaxis(array, (1, 2), (-2, -1)))


def grid_first(array: Array) -> Array:
    return jnp.moveaxis(array, (-2, -1), (1, 2))


@jax.custom_jvp
def _replace(array: Array, keep: Bool[Array, "..."]) -> Array:
    """Zero what is not kept, but let derivatives through, so that a NaN one reaches every entry."""
    return jnp.where(keep, array, 0)


_replace.defjvp(lambda primals, tangents: (_replace(*primals), tangents[0]))


def _where(keep: Array, array: Array, fill: Array | float) -> Array:
    """`where`, for a mask of shape (time, K, N) on a field or on blocks."""
    return jnp.where(jnp.expand_dims(keep, tuple(range(1, array.ndim - 2))), array, fill)


def _times(name: str, T: int) -> Int[Array, "time 1 1"]:
    return jnp.arange(T + 1 if name in WITH_STATE else T, dtype=jnp.int32)[:, None, None]


def _live(name: str, T: int, cut: Int[Array, ""]) -> Bool[Array, "time 1 1"]:
    return _times(name, T) < cut + (1 if name in WITH_STATE else 0)


def _sanitise(data: Table, halo: Halo) -> tuple[Table, Bool[Array, ""]]:
    """Replace NaN and infinity, which would turn even a zero cotangent into NaN."""
    flat = {name: array.reshape(-1) for name, array in data.items()}
    good = {k: ~jnp.isnan(v) if k in BOUNDS else jnp.isfinite(v) for k, v in flat.items()}
    clean = {name: contiguous(_replace(flat[name], good[name])) for name in data}
    # Sums of floats compile faster than reductions of flags, and are NaN if any term is.
    faults = {k: jnp.sign(v) * 0 if k in BOUNDS else v - clean[k] for k, v in flat.items()}
    finite = halo.all(total(jnp.sum(v) for v in faults.values()) == 0)
    return {name: clean[name].reshape(array.shape) for name, array in data.items()}, finite


def _offsets(data: Table, halo: Halo) -> list[Field]:
    """The known terms of the dynamics: the offset, and the boundary through the edge's blocks."""
    terms = [data["offset"]] if "offset" in data else []
    for side, at in NEIGHBOURS.items():
        if side in data and edge_name(side) in data:
            outside = _where(~halo.inside(at)[None], data[edge_name(side)], 0)
            terms.append(matvec(data[side], outside))
    return terms


def stencil_of(data: Table, halo: Halo, gate: Array | None = None) -> Stencil:
    blocks = {at: data[side] for side, at in NEIGHBOURS.items() if side in data}
    blocks[CENTRE] = data["A"]
    if _padded(halo):
        real = halo.inside()
        blocks = {at: _where((real & halo.inside(at))[None], M, 0) for at, M in blocks.items()}
    return Stencil(blocks, gate, halo)


def _padded(halo: Halo) -> bool:
    return any(size % count for size, count in zip(halo.grid, halo.devices, strict=True))


def advance(table: Table, halo: Halo) -> Float[Array, "1 K N n"]:
    """One step of the dynamics from the table's "x" and "u"."""
    data = {name: grid_last(array) for name, array in table.items()}
    moved = stencil_of(data, halo)(halo.spread(data["x"])) + matvec(data["B"], data["u"])
    return grid_first(total([moved, *_offsets(data, halo)]))


def lower(table: Table, halo: Halo, T: int, cut: Int[Array, ""] | None) -> tuple[Program, RESULTS]:
    """The program for a table that includes "x0", and what is wrong with its values, if anything.

    Times after `cut`, and cells that only pad a tile, are detached and have a zero solution.
    """
    data = {name: grid_last(array) for name, array in table.items()}
    if cut is not None:
        # Whatever follows the cut, NaN included, must not count.
        data = {k: _where(_live(k, T, cut), v, v[:1]) if len(v) > 1 else v for k, v in data.items()}
    data, finite = _sanitise(data, halo)
    dtype, (n, m) = data["A"].dtype, data["B"].shape[1:3]

    def used(name: str, array: Array, fill: float = 0) -> Array:
        if cut is not None:
            array = _where(_live(name, T, cut), array, fill)
        return _where(halo.inside()[None], array, fill) if _padded(halo) else array

    def vector(name: str, fill: float = 0) -> Field:
        size = n if name in WITH_STATE else m
        return used(name, data.get(name, jnp.full((1, size, 1, 1), fill, dtype)), fill)

    def full(field: Field, times: int) -> Field:
        return jnp.broadcast_to(field, (times, field.shape[1], *halo.tile))

    Q = data["Q"]
    if "Q_final" in data:
        Q = _where(_times("Q", T) != (T if cut is None else cut), Q, data["Q_final"])
    A = stencil_of(data, halo, None if cut is None else _live("A", T, cut)[:, None])
    S = used("S", data["S"]) if "S" in data else None
    system = System(A, A.transpose(), data["B"], symmetric(Q), symmetric(data["R"]), S, T)

    x0 = _where(halo.inside()[None], data["x0"], 0)
    known = total([pad_time(x0, 0, T)] + [
        pad_time(full(used("offset", term), T), 1, 0) for term in _offsets(data, halo)
    ])  # fmt: skip

    limits, ordered, convex = {}, {"x": jnp.array(True), "u": jnp.array(True)}, jnp.array(True)
    for key in "xu":
        if f"{key}_min" not in data and f"{key}_max" not in data:
            continue
        low, high = vector(f"{key}_min", -jnp.inf), vector(f"{key}_max", jnp.inf)
        softness = jnp.zeros((1, 1, 1, 1), dtype)
        if key == "x":
            binding = (_times("Q", T) > 0)[:, None]
            if "x_penalty" in data:
                penalty = data["x_penalty"]
                convex = halo.all(penalty >= 0)
                binding &= penalty > 0
                softness = 1 / jnp.where(penalty > 0, penalty, 1)
            low, high = jnp.where(binding, low, -jnp.inf), jnp.where(binding, high, jnp.inf)
        proper = (low <= high) & (low < jnp.inf) & (high > -jnp.inf)
        ordered[key] = halo.all(proper)
        limits[key] = Limit(
            jnp.where(proper, low, -jnp.inf), jnp.where(proper, high, jnp.inf), softness
        )

    diagnosis = first_failure(
        (jnp.array(True) if cut is None else (cut >= 1) & (cut <= T), RESULTS.invalid_horizon),
        (finite, RESULTS.nonfinite),
        (ordered["u"], RESULTS.crossed_u_bounds),
        (ordered["x"], RESULTS.crossed_x_bounds),
        (convex, RESULTS.nonconvex),
    )
    reference = None
    if "x_ref" in data or "u_ref" in data:
        reference = full(vector("x_ref"), T + 1), full(vector("u_ref"), T)
    return Program(system, known, (vector("q"), vector("r")), reference, limits), diagnosis
