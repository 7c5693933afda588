"""Inputs that belong to no cell."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .parts import Data
from .shapes import Shapes, as_count, as_real, check_type, optional_real

# The names of its arrays in a table. The last is there only to say that v is constant.
SHARED_B, SHARED_R, SHARED_PRICE, CONSTANT = "shared.B", "shared.R", "shared.r", "shared.constant"


class SharedInputs(eqx.Module):
    """k inputs v that belong to no cell. J gains 1/2 v'R v + r'v once for each time 0..T-1.

    Attributes:
        B: Each cell's next state gains this times v: `(n, k)`, `(K, N, n, k)` or `(T, K, N, n, k)`.
            `None` is zero. A `GridNLP` takes none, and passes v to its functions instead.
        R: A scalar, a diagonal `(k,)` or `(k, k)`, positive semidefinite. The default is 0.
        r: A scalar, `(k,)` or `(T, k)`. The default is 0.
        v_min: The least v, in the shapes of `r`.
        v_max: The greatest v.
        size: k. It is needed only without `B`.
        constant: Whether v is one vector for all times, whose cost counts once: a design
            parameter, or a peak.
    """

    B: Float[Array, "... n k"] | None
    R: Float[Array, "..."] | None
    r: Float[Array, "..."] | None
    v_min: Float[Array, "..."] | None
    v_max: Float[Array, "..."] | None
    size: int | None = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def __init__(
        self,
        B: Data | None = None,
        *,
        R: Data | None = None,
        r: Data | None = None,
        v_min: Data | None = None,
        v_max: Data | None = None,
        size: int | None = None,
        constant: bool = False,
    ):
        self.B = optional_real("shared.B", B)
        self.R = optional_real("shared.R", R)
        self.r = optional_real("shared.r", r)
        self.v_min = optional_real("shared.v_min", v_min)
        self.v_max = optional_real("shared.v_max", v_max)
        self.size = None if size is None else as_count("shared.size", size)
        self.constant = constant

    def __check_init__(self) -> None:
        if not isinstance(self.constant, bool):
            raise TypeError(f"shared.constant: expected True or False, got {self.constant!r}.")
        shared_size(self)


def shared_size(shared: SharedInputs) -> int:
    if shared.B is None:
        if shared.size is None:
            raise ValueError("shared.size: expected the number of inputs without a B, got None.")
        return shared.size
    shape = as_real(SHARED_B, shared.B).shape
    if len(shape) < 2 or shape[-1] == 0 or shared.size not in (None, shape[-1]):
        raise ValueError(
            f"shared.B: expected shape (..., n, {shared.size or 'k'}) with a column for each "
            f"shared input; got {shape}."
        )
    return shape[-1]


def shared_shape(shared: SharedInputs, T: int) -> tuple[int, int]:
    """That of v in a solution."""
    return 1 if shared.constant else T, shared_size(shared)


def shared_vector(name: str, value: Any, times: int, k: int) -> Float[Array, "time 1 1 k"]:
    value = as_real(name, value)
    if value.shape not in [(), (k,), (1, k), (times, k)]:
        over_time = f", or ({times}, {k}) over T times" if times > 1 else ""
        raise ValueError(
            f"{name}: expected a scalar or shape ({k},){over_time}; got {value.shape}."
        )
    return (value if value.ndim else jnp.full(k, value)).reshape(-1, 1, 1, k)


def tabulate_shared(shared: SharedInputs | None, n: int, shapes: Shapes) -> dict[str, Array]:
    if shared is None:
        return {}
    check_type("shared", shared, SharedInputs)
    (times, k), R = shared_shape(shared, shapes.T), optional_real(SHARED_R, shared.R)
    if R is not None and R.shape not in [(), (k,), (k, k)]:
        raise ValueError(
            f"shared.R: expected a scalar, a diagonal ({k},) or shape ({k}, {k}); got {R.shape}."
        )
    table = {SHARED_R: shapes.weight(SHARED_R, 0 if R is None else R, k, None)}
    if shared.B is not None:
        sized = dataclasses.replace(shapes, origin=f"This problem has n = {n}.")
        table[SHARED_B] = sized.matrix(SHARED_B, shared.B, n, k, "T")
    for field, name in [("r", SHARED_PRICE), ("v_min", "v_min"), ("v_max", "v_max")]:
        if (value := getattr(shared, field)) is not None:
            table[name] = shared_vector(f"shared.{field}", value, times, k)
    return table | ({CONSTANT: jnp.ones((1, 1, 1, 1))} if shared.constant else {})
