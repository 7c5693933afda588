"""Lay arrays out over a mesh, and run a function of one device's cells on all of them."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._jax.ordering import in_order
from .grid import Grid

Axes = tuple[int | None, int | None]  # where an array has the grid's rows and columns


def grid_on(
    grid: tuple[int, int], mesh: Mesh | None, periodic: tuple[bool, bool] = (False, False)
) -> Grid:
    if mesh is None:
        return Grid(grid, periodic=periodic)
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 2:
        raise ValueError(
            f"mesh: expected a jax.sharding.Mesh with two axes (rows, columns), got {mesh!r}."
        )
    devices = mesh.axis_sizes[0], mesh.axis_sizes[1]
    if devices[0] > grid[0] or devices[1] > grid[1]:
        raise ValueError(
            f"mesh: expected at most one device for each row and column of the {grid[0]}x{grid[1]} "
            f"grid, got a {devices[0]}x{devices[1]} mesh."
        )
    return Grid(grid, devices, tuple(mesh.axis_names), periodic)


@custom_vmap
def _no_explicit_batch(arrays: list[Array]) -> tuple[()]:
    return ()


@_no_explicit_batch.def_vmap
def _(size: int, batched: list, arrays: list[Array]) -> tuple[tuple[()], tuple[()]]:
    for array, flag in zip(arrays, batched[0], strict=True):
        if flag and (axis := jax.typeof(array).sharding.spec[0]) is not None:
            raise ValueError(
                "vmap: expected a batch that is whole or split along an Auto axis, got one split "
                f"along the Explicit axis {axis!r}. Call vmap inside jax.shard_map, or make the "
                "mesh with axis_types=(jax.sharding.AxisType.Auto, ...)."
            )
    return _no_explicit_batch(arrays), ()


def refuse_explicit_batch(tree: Any) -> None:
    """Raise if an enclosing `vmap`, even one around a `jit`, is over a mesh's Explicit axis."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer)]
    _no_explicit_batch(jax.lax.stop_gradient(leaves))


def _mesh_of(arrays: Any) -> AbstractContextManager:
    """The mesh with Explicit axes that any of them is on. JAX mixes no others with such arrays."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def _spec(shape: tuple[int, ...], axes: Axes, topology: Grid) -> PartitionSpec:
    """Split the grid axes that the mesh divides; JAX has no uneven shards."""
    names: list[str | None] = [None] * len(shape)
    for axis, count, name in zip(axes, topology.devices, topology.names, strict=True):
        if axis is not None and count > 1 and shape[axis] % count == 0:
            names[axis] = name
    return PartitionSpec(*names)


def _constrain(array: Array, mesh: Mesh, spec: PartitionSpec) -> Array:
    """Give the Explicit axes of `array`'s type this layout. The compiler lays out Auto axes."""
    kinds = dict(zip(mesh.axis_names, mesh.axis_types, strict=True))
    explicit = [name if kinds.get(name) == AxisType.Explicit else None for name in spec]
    if AxisType.Explicit not in kinds.values():
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec(*explicit)))


def replicated(array: Array, mesh: Mesh | None) -> Array:
    """Whole on every device, where its type says how it is laid out."""
    return array if mesh is None else _constrain(array, mesh, PartitionSpec())


def place(array: Array, axes: Axes, topology: Grid, mesh: Mesh) -> Array:
    spec = _spec(array.shape, axes, topology)
    if isinstance(array, Tracer):
        if AxisType.Explicit in mesh.axis_types:
            return _constrain(array, mesh, spec)
        return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, spec))
    return jax.device_put(array, NamedSharding(mesh, spec))


def on_devices(
    function: Callable[[Any, Any, Any], tuple[Any, Any, Any]],
    topology: Grid,
    mesh: Mesh | None,
    gridded: Any,
    shared: Any = None,
    private: Any = None,
) -> tuple[Any, Any, Any]:
    """Run `function` on every device. It takes, and returns, three kinds of pytree.

    `gridded` arrays have the axes (time, K, N, ...), `shared` ones are the same on every device,
    and `private` ones belong to a device and mean nothing outside it.
    """
    if mesh is None:
        with _mesh_of((gridded, shared, private)):
            return function(gridded, shared, private)

    def padded(array: Array) -> Array:
        for axis, size, count in zip((1, 2), topology.grid, topology.devices, strict=True):
            if size % count and array.shape[axis] > 1:
                # Copies of the last cell are valid data of the right size, whatever they hold.
                array = _constrain(array, mesh, _spec(array.shape, (1, 2), topology))
                last = jax.lax.slice_in_dim(array, size - 1, size, axis=axis)
                array = jnp.concatenate([array] + [last] * (-size % count), axis)
        return _constrain(array, mesh, _spec(array.shape, (1, 2), topology))

    def trimmed(array: Array) -> Array:
        K, N = topology.grid
        return _constrain(array, mesh, _spec((1, K, N), (1, 2), topology))[:, :K, :N]

    def local(gridded: Any, shared: Any, private: Any) -> tuple[Any, Any, Any]:
        private = jax.tree.map(lambda a: a[0, 0], private)
        gridded, shared, private = in_order(functools.partial(function, gridded, shared, private))
        return gridded, shared, jax.tree.map(lambda a: a[None, None], private)

    gridded = jax.tree.map(padded, gridded)
    specs = jax.tree.map(lambda a: _spec(a.shape, (1, 2), topology), gridded)
    everywhere, each = PartitionSpec(), PartitionSpec(*topology.names)
    gridded, shared, private = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(specs, everywhere, each),
        out_specs=(_spec((1, *topology.devices), (1, 2), topology), everywhere, each),
        check_vma=False,
    )(gridded, shared, private)
    return jax.tree.map(trimmed, gridded), shared, private


def narrowed(array: Array, cells: tuple[int, ...]) -> Array:
    """An array from `on_devices` whose grid axes should be `cells`, either of which may be 1.

    Along such an axis every device has returned an entry, and the first one's counts.
    """
    for axis, size in zip((1, 2), cells, strict=True):
        if size == 1 and array.shape[axis] > 1:
            # A slice would need the layout of an axis that is split over devices.
            first = jnp.arange(array.shape[axis]).reshape(-1, *[1] * (3 - axis)) == 0
            first = first.reshape((1,) * axis + first.shape)
            array = jnp.sum(jnp.where(first, array, 0), axis, keepdims=True)
    return array
