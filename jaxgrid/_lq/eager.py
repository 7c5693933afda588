"""Take a call through `vmap` and `grad` whole, so that Python still decides how to run it.

A jitted function would be transformed into one program, with every method and without compiler
options. Here a transform makes a new `Job` of the old one, and JAX hands that back with concrete
arrays. Only if a job ends up inside `jit` after all is it lowered in full.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Flags = tuple[bool, ...]


class Job(abc.ABC):
    """A function of a list of arrays. Equal jobs share their programs."""

    is_derivative: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(
        self, arrays: Sequence[Array], methods: int | None, throw: bool
    ) -> tuple[list[Array], Any]:
        """Its results with so many of `Auto`'s methods, and how that went."""

    @abc.abstractmethod
    def run(self, job: "Job", arrays: Sequence[Array], throw: bool) -> list[Array]:
        """Run `job`, which is this one or is made of it, on concrete arrays."""

    def recalled(self) -> "Job | None":
        """The same function, cheaply: for arrays that are followed by its results."""
        return None

    def types(self, given: Sequence[Any]) -> list[Any]:
        """Of its results."""
        return jax.make_jaxpr(lambda *a: self.evaluate(a, None, False)[0])(*given).out_avals


def _chosen(flags: Sequence[bool], items: Sequence[Any], wanted: bool = True) -> list[Any]:
    return [item for flag, item in zip(flags, items, strict=True) if flag == wanted]


def _merged(flags: Sequence[bool], if_true: Sequence[Any], if_false: Sequence[Any]) -> list[Any]:
    sources = iter(if_false), iter(if_true)
    return [next(sources[flag]) for flag in flags]


@dataclasses.dataclass(frozen=True)
class _Transformed(Job):
    inner: Job

    def run(self, job: Job, arrays: Sequence[Array], throw: bool) -> list[Array]:
        return self.inner.run(job, arrays, throw)


@dataclasses.dataclass(frozen=True)
class _Batched(_Transformed):
    axes: tuple[int | None, ...]
    size: int
    name: Any

    @property
    def is_derivative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.is_derivative

    def evaluate(self, arrays: Sequence[Array], methods: int | None, throw: bool) -> tuple:
        # Any arrays beyond `axes` are results.
        axes = *self.axes, *[0] * (len(arrays) - len(self.axes))
        return jax.vmap(
            lambda *member: self.inner.evaluate(member, methods, throw),
            axes,
            axis_name=self.name,
            axis_size=self.size,
        )(*arrays)

    def recalled(self) -> Job | None:
        inner = self.inner.recalled()
        return inner and dataclasses.replace(self, inner=inner)


@dataclasses.dataclass(frozen=True)
class _Derivative(_Transformed):
    """Its arrays end with those in which it is linear."""

    inputs: Flags  # which of the inner job's take part
    outputs: Flags
    results: tuple  # their types
    is_derivative: ClassVar[bool] = True

    @abc.abstractmethod
    def linear(self, arrays: Sequence[Array], methods: int | None, throw: bool) -> list[Array]: ...

    def evaluate(self, arrays: Sequence[Array], methods: int | None, throw: bool) -> tuple:
        found = list(self.linear(arrays, methods, throw))
        return found, jnp.isnan(jnp.array([jnp.sum(a).astype(jnp.float32) for a in found])).any()

    def types(self, given: Sequence[Any]) -> list[Any]:
        return list(self.results)

    def part(self, others: Sequence[Array], methods: int | None, throw: bool) -> Any:
        """The inner job, as a function from the `inputs` to the `outputs`."""

        def function(*given: Array) -> list[Array]:
            arrays = _merged(self.inputs, given, others)
            return _chosen(self.outputs, self.inner.evaluate(arrays, methods, throw)[0])

        return function


class _Tangent(_Derivative):
    def linear(self, arrays: Sequence[Array], methods: int | None, throw: bool) -> list[Array]:
        point, tangents = arrays[: len(self.inputs)], arrays[len(self.inputs) :]
        function = self.part(_chosen(self.inputs, point, False), methods, throw)
        return jax.jvp(function, _chosen(self.inputs, point), list(tangents))[1]


class _Transposed(_Derivative):
    def linear(self, arrays: Sequence[Array], methods: int | None, throw: bool) -> list[Array]:
        count = self.inputs.count(False)
        function = self.part(arrays[:count], methods, throw)
        return jax.linear_transpose(function, *self.results)(list(arrays[count:]))


_job = Primitive("jaxgrid_job")
_job.multiple_results = True


def bind(job: Job, arrays: Sequence[Any], throw: bool) -> list[Array]:
    return _job.bind(*arrays, job=job, throw=throw)


def _whole(*arrays: Array, job: Job, throw: bool) -> list[Array]:
    return job.evaluate(arrays, None, throw)[0]


def _batch(axis: Any, arrays: Sequence[Array], axes: Sequence, *, job: Job, throw: bool) -> tuple:
    if all(each is None for each in axes):
        found = bind(job, arrays, throw)
        return found, [None] * len(found)
    name = axis.name if isinstance(axis.name, str) else None
    found = bind(_Batched(job, tuple(axes), axis.size, name), arrays, throw)
    return found, [0] * len(found)


def _tangent_types(results: Sequence[Array]) -> tuple[Flags, list[Any]]:
    """Which of them have a tangent, and the type of each one's."""
    real = tuple(bool(jnp.issubdtype(leaf.dtype, jnp.inexact)) for leaf in results)
    return real, [jax.typeof(leaf).to_tangent_aval() for leaf in results]


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, job: Job, throw: bool) -> tuple:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    given, others = _chosen(moving, tangents), _chosen(moving, arrays, False)
    if (recalled := job.recalled()) is None:
        found, changes = jax.jvp(
            lambda *varied: _whole(*_merged(moving, varied, others), job=job, throw=throw),
            _chosen(moving, arrays),
            given,
        )
        real, types = _tangent_types(found)
        changes = _chosen(real, changes)
    else:
        real, types = _tangent_types(found := bind(job, arrays, throw))
        inputs = *moving, *[False] * len(found)
        tangent = _Tangent(recalled, inputs, real, tuple(_chosen(real, types)))
        changes = bind(tangent, [*arrays, *found, *given], throw)
    return found, _merged(real, changes, [ad.Zero(kind) for kind in _chosen(real, types, False)])


def _transpose(cotangents: Sequence[Any], *arrays: Any, job: Job, throw: bool) -> list:
    linear = tuple(map(ad.is_undefined_primal, arrays))
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(arrays)
    types = tuple(array.aval for array in _chosen(linear, arrays))
    given = *_chosen(linear, arrays, False), *_chosen(used, cotangents)
    found = bind(_Transposed(job, linear, used, types), given, throw)
    return _merged(linear, found, [None] * len(arrays))


_job.def_impl(lambda *arrays, job, throw: job.run(job, arrays, throw))
_job.def_abstract_eval(lambda *types, job, throw: job.types(types))
mlir.register_lowering(_job, mlir.lower_fun(_whole))
batching.fancy_primitive_batchers[_job] = _batch
ad.primitive_jvps[_job] = _jvp
ad.primitive_transposes[_job] = _transpose
