"""Control flow that also works inside a user's `shard_map`, and under `vmap`: loops, and raising.

Inside `shard_map`, JAX tracks the mesh axes along which each value varies, and a loop's carry may
not change in that respect. Here all of a carry varies as any part of it does, so it is enough that
one part comes from the data.

An error is raised on every device. One that went on would wait for the others in their next
exchange, until XLA aborts the process.
"""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")


def _axes(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, Tracer) else frozenset()


def varying_axes(tree: Any) -> frozenset:
    """The axes of an enclosing `shard_map` along which any leaf differs between devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*map(_axes, jax.tree.leaves(tree)))


def vary(tree: Tree, like: Any = None) -> Tree:
    """The same values, each varying along every axis that one of them, or of `like`, does."""
    if not (axes := varying_axes((tree, like))):
        return tree

    def cast(leaf: Array) -> Array:
        return lax.pcast(jnp.asarray(leaf), tuple(sorted(axes - _axes(leaf))), to="varying")

    return jax.tree.map(cast, tree)


def while_loop(going: Callable[[Tree], Any], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    return lax.while_loop(going, lambda carry: vary(body(carry), carry), vary(start))  # noqa: TID251


def fori_loop(
    count: int | Int[Array, ""], body: Callable[[Array, Tree], Tree], start: Tree
) -> Tree:
    def turn(index: Array, carry: Tree) -> Tree:
        return vary(body(index, carry), carry)

    return lax.fori_loop(0, count, turn, vary(start))  # noqa: TID251


def cond(
    condition: Bool[Array, ""], if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    branches = (lambda f=f: vary(f(), condition) for f in (if_true, if_false))
    return lax.cond(condition, *branches)  # noqa: TID251


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `cond` always runs both branches; a loop runs only if some member needs it.
    """
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, value),
    )[1]


def errors_raise() -> bool:
    """Whether a program ends at an error, which Equinox lets users turn off."""
    return os.environ.get("EQX_ON_ERROR", "raise") == "raise"


@dataclasses.dataclass(frozen=True)
class Numbered(Sequence):
    """Some messages, and then the same for each of so many cases in turn, after a `prefix`."""

    single: Sequence[str]
    prefix: str  # with a place for the number of the case
    cases: int

    def __len__(self) -> int:
        return min(len(self.single) * (self.cases + 1), 2**31 - 1)

    def __getitem__(self, index: Any) -> Any:
        case, code = divmod(int(index), len(self.single))
        return (self.prefix.format(case - 1) if case else "") + self.single[code]

    def index_of(self, code: Int[Array, ""], case: Int[Array, ""]) -> Int[Array, ""]:
        """A code of 0 stays so. The case -1 has no prefix, nor has one that would overflow."""
        code, case = code.astype(jnp.int32), case.astype(jnp.int32)
        fits = case < len(self) // len(self.single) - 1
        return jnp.where((code > 0) & fits, code + len(self.single) * (case + 1), code)


class _Failure(NamedTuple):
    code: Int[Array, ""]  # or 0
    member: Int[Array, ""]  # counted row by row in nested batches; -1 without a batch
    members: Int[Array, ""]

    def among(self, place: Int[Array, "..."], count: int) -> "_Failure":
        """For the one at this place in an outer batch."""
        member = place * self.members + jnp.maximum(self.member, 0)
        return _Failure(self.code, member, count * self.members)


@custom_vmap
def _first_in_batch(failure: _Failure) -> _Failure:
    return failure


@_first_in_batch.def_vmap
def _(size: int, batched: list, failure: _Failure) -> tuple[_Failure, _Failure]:
    # One more, which has not failed, makes room for an empty batch.
    each = _Failure(*(jnp.pad(jnp.broadcast_to(part, size), (0, 1)) for part in failure))
    place = jnp.argmax(each.code > 0).astype(jnp.int32)
    # Indexing would need the layout of a batch that is split over devices.
    chosen = jnp.arange(size + 1, dtype=jnp.int32) == place
    first = _Failure(*(jnp.sum(jnp.where(chosen, part, 0), dtype=jnp.int32) for part in each))
    return _first_in_batch(first.among(place, size)), _Failure(False, False, False)  # pyright: ignore[reportArgumentType]


def _lower_raise(context: Any, code: Any, *, messages: Numbered) -> Sequence[Any]:
    # Under `shard_map`, and on one device, Equinox's own callback does the job.
    if getattr(context.module_context.axis_context, "num_devices", 1) == 1:
        return [code]

    def fail(code: Any) -> Any:
        raise eqx.EquinoxRuntimeError(messages[int(code)])

    avals = context.avals_in, context.avals_out
    options = {"has_side_effect": False, "returns_token": False}
    return mlir.emit_python_callback(context, fail, None, [code], *avals, **options)[0]


# Where the compiler splits a program, JAX pins each of its callbacks to the first device. This one
# is left without a layout, so every device runs it.
_raise_everywhere = Primitive("raise_everywhere")
_raise_everywhere.def_impl(lambda code, messages: code)
_raise_everywhere.def_abstract_eval(lambda code, messages: code)
mlir.register_lowering(_raise_everywhere, _lower_raise, cacheable=False)


def raise_unless_zero(code: Int[Array, ""], messages: Sequence[str]) -> Float[Array, ""]:
    """Zero, or an error with `messages[code]` that names the member of any batch.

    Only a value that is used can raise. With `EQX_ON_ERROR=nan` the error is a NaN instead, and
    with `off` it is zero too.
    """
    first = _first_in_batch(vary(_Failure(code.astype(jnp.int32), jnp.int32(-1), jnp.int32(1))))
    mesh, varying = jax.sharding.get_abstract_mesh(), varying_axes(first)
    if axes := tuple(name for name in mesh.axis_names if name in varying):
        first = first.among(lax.axis_index(axes), 1)
    messages = Numbered(messages, "In member {} of the batch, counting from 0: ", 2**31)
    index = messages.index_of(first.code, first.member)
    index = lax.pmax(index, axes) if axes else index
    checked = index
    if errors_raise():
        checked = cond(
            index > 0, lambda: _raise_everywhere.bind(index, messages=messages), lambda: index
        )
    mark = eqx.branched_error_if(jnp.zeros((), jnp.float32), checked > 0, checked, messages)
    return jnp.where(code > 0, mark, 0)


def after(mark: Float[Array, ""], tree: Tree) -> Tree:
    """The same values, which cannot be had without computing `mark`, a zero or a NaN."""
    return jax.tree.map(lambda a: jnp.where(mark > 0, jnp.zeros_like(a), a), tree)


def print_row(wanted: Bool[Array, ""], number: Int[Array, ""], **columns: Array) -> None:
    """While the program runs, print a row of a table, below its header if the `number` is 0."""

    def show(wanted: Any, number: Any, *values: Any) -> None:
        if wanted and number == 0:
            print("step", *(f"{name:>12}" for name in columns))
        if wanted:
            texts = (f"{a:12.5e}" if a.dtype.kind == "f" else f"{a:12}" for a in values)
            print(f"{number:4}", *texts, flush=True)

    jax.debug.callback(show, wanted, number, *columns.values())
