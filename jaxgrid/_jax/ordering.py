"""Exchanges between CPU devices, in one order on all of them.

XLA's CPU runtime starts an exchange as soon as the one before it has started. If that one is inside
a loop or a branch, the two may overlap, and devices then pair the wrong ones: they hang or abort.
Only a dependence on data makes it wait. So when a program is lowered for a CPU, each such loop is
made to wait for the exchanges before it, and those after it to wait for the loop.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Float

from .control import Tree, cond, while_loop
from .traced import code_like

_EXCHANGES = {"psum", "pmax", "pmin", "ppermute"}


class _Place(NamedTuple):
    """In the order."""

    mark: Float[Array, ""]  # a zero that the last loop gave, and the compiler cannot foresee
    since: tuple[Array, ...] = ()  # what has been exchanged after that

    def settled(self) -> Float[Array, ""]:
        """A zero that waits for all of it."""
        mark = self.mark
        for entry in (jnp.sum(a.ravel()[:1], dtype=mark.dtype) for a in self.since):
            mark = jnp.where((entry > 0) & (entry < 0), entry, mark)
        return mark

    def delayed(self, array: Array) -> Array:
        zero = self.mark.astype((array := jnp.asarray(array)).dtype)
        return array | zero if array.dtype == bool else array - zero


def _inner(value: Any) -> list[Any]:
    """The jaxprs among an operation's parameters."""
    return [each for each in jax.tree.leaves(value) if hasattr(each, "eqns")]


def _apply(eqn: Any, values: list[Array], code: Any) -> list[Array]:
    """One operation of this `code`."""
    pairs = zip(eqn.invars, values, strict=True)
    given = {variable: a for variable, a in pairs if not isinstance(variable, Literal)}
    return eval_jaxpr(code_like(list(given), eqn.outvars, [eqn], code), [], *given.values())


class _Rewriter:
    """It remembers what is in each jaxpr, since many calls share one."""

    def __init__(self) -> None:
        self.names = functools.cache(lambda jaxpr: set().union(*map(self.names_in, jaxpr.eqns)))

    def names_in(self, eqn: Any) -> set[str]:
        return {eqn.primitive.name}.union(*map(self.names, _inner(eqn.params)))

    def _live(self, code: Any) -> list[Any]:
        """Its operations that are needed. The compiler could drop none that is in the order."""
        needed, kept = set(map(id, code.outvars)), []
        for eqn in reversed(code.eqns):
            acts = any(name.startswith(("debug_", "io_")) for name in self.names_in(eqn))
            if acts or not needed.isdisjoint(map(id, eqn.outvars)):
                needed.update(map(id, eqn.invars))
                kept.append(eqn)
        return kept[::-1]

    def alone(self, *arrays: Array, jaxpr: Any) -> list[Array]:
        """Its results wait for its last loop, and so does any exchange that reads them."""
        results, place = self._run(jaxpr, arrays, _Place(lax.optimization_barrier(jnp.float32(0))))
        return list(map(place.delayed, results))

    def _run(self, jaxpr: Any, arrays: Sequence[Array], place: _Place) -> tuple[list, _Place]:
        code, given = getattr(jaxpr, "jaxpr", jaxpr), [*getattr(jaxpr, "consts", ()), *arrays]
        known = dict(zip([*code.constvars, *code.invars], given, strict=True))

        def read(variables: list) -> list[Array]:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for eqn in self._live(code):
            name, values = eqn.primitive.name, read(eqn.invars)
            if not self.names_in(eqn) & _EXCHANGES:
                results = _apply(eqn, values, code)
            elif name in _EXCHANGES:
                delayed = map(place.delayed, values)
                results = jax.tree.leaves(eqn.primitive.bind(*delayed, **eqn.params))
                place = place._replace(since=(*place.since, *results))
            elif len(called := _inner(eqn.params)) == 1 and name not in ("scan", "cond"):
                # Once transforms are over, a custom rule or a checkpoint is a plain call too.
                results, place = self._run(called[0], values, place)
            elif name == "while" and not eqn.params["cond_jaxpr"].out_avals[0].shape:
                results, place = self._loop(values, place, **eqn.params)
            else:
                results, place = self._branch(eqn, values, place, code)
            known |= zip(eqn.outvars, results, strict=True)
        return read(code.outvars), place

    def _loop(self, values: list[Array], place: _Place, **parts: Any) -> tuple[list, _Place]:
        """With the mark in its carry."""
        tested, used = parts["cond_nconsts"], parts["cond_nconsts"] + parts["body_nconsts"]

        def going(carry: tuple) -> Array:
            given = [*values[:tested], *carry[0]]
            return self._run(parts["cond_jaxpr"], given, _Place(carry[1]))[0][0]

        def turn(carry: tuple) -> tuple:
            given = [*values[tested:used], *carry[0]]
            return self._run(parts["body_jaxpr"], given, _Place(carry[1]))[0], 2 * carry[1]

        results, mark = while_loop(going, turn, (values[used:], place.settled()))
        return results, _Place(mark)

    def _branch(self, eqn: Any, values: list, place: _Place, code: Any) -> tuple[list, _Place]:
        """Any other operation goes in a branch that is always taken, and gives the next mark."""

        def ordered(jaxpr: Any) -> Any:
            return jax.make_jaxpr(functools.partial(self.alone, jaxpr=jaxpr))(*jaxpr.in_avals)

        inner = {name: value for name, value in eqn.params.items() if _inner(value)}
        eqn, mark = eqn.replace(params=eqn.params | jax.tree.map(ordered, inner)), place.settled()
        results, mark = cond(
            mark == 0,
            lambda: (_apply(eqn, values, code), 2 * mark),
            lambda: ([jnp.zeros(v.aval.shape, v.aval.dtype) for v in eqn.outvars], mark + 1),
        )
        return results, _Place(mark)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any) -> tuple:
    """A derivative keeps the order only within the calls of `in_order` that it does not touch."""
    moving = [not isinstance(each, ad.Zero) for each in tangents]
    varied, fixed = eqx.partition(list(primals), moving)
    changes = [each if flag else None for each, flag in zip(tangents, moving, strict=True)]
    return jax.jvp(lambda a: jaxpr_as_fun(jaxpr)(*eqx.combine(a, fixed)), (varied,), (changes,))


def _batched(axis: Any, arrays: Sequence[Array], axes: Sequence[Any], *, jaxpr: Any) -> tuple:
    batch = jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes), axis_size=axis.size)
    found = in_order(lambda: batch(*arrays))
    return found, [0] * len(found)


def _expanded(*args: Array, jaxpr: Any) -> list[Array]:
    """From 0.11 on, JAX asks for this if there are "high" primitives, such as `lax.custom_root`."""
    return _in_order.bind(*args, jaxpr=partial_eval.lower_jaxpr2(jaxpr))  # pyright: ignore[reportAttributeAccessIssue]


_in_order = Primitive("in_order")
_in_order.multiple_results = True
_in_order.def_impl(lambda *arrays, jaxpr: jaxpr_as_fun(jaxpr)(*arrays))
_in_order.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
_in_order.to_lojax = _expanded
ad.primitive_jvps[_in_order] = _jvp
batching.fancy_primitive_batchers[_in_order] = _batched
mlir.register_lowering(_in_order, mlir.lower_fun(_in_order.impl))
mlir.register_lowering(
    _in_order, mlir.lower_fun(lambda *a, jaxpr: _Rewriter().alone(*a, jaxpr=jaxpr)), platform="cpu"
)


def in_order(function: Callable[[], Tree]) -> Tree:
    """`function()`, inside a `shard_map`."""
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    code, structure = closed.jaxpr, jax.tree.structure(result)
    if not _Rewriter().names(closed) & _EXCHANGES:
        return structure.unflatten(jaxpr_as_fun(closed)())
    jaxpr = jax.make_jaxpr(lambda *arrays: eval_jaxpr(code, arrays))(*closed.consts)
    return structure.unflatten(_in_order.bind(*closed.consts, jaxpr=jaxpr))
