"""Outputs that a function gives, as users write them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.parts import OUTPUT_TERMS, Data, Outputs, as_axes, check_output_terms
from .._problem.shapes import optional_real


class NonlinearOutputs(eqx.Module):
    """`Outputs` whose y comes from a function of one cell. It is for a `GridNLP`.

    A terminal constraint is a bound that is infinite before T.

    Attributes:
        function: Returns y, `(p,)`, from the arguments that the problem's `dynamics` takes.
        inputs: Whether y goes with u. If not, it goes with x, and the function takes no u and no
            v: it is `function(x, west, east, north, south)`, with any cell data and forecast.
        weight: A vector, `(p,)`: J gains 1/2 weight (y - y_ref)^2, row by row.
        y_ref: `(p,)`.
        y_min: The least y.
        y_max: The greatest y.
        penalty: Makes the bounds soft, as `x_penalty` does.
        sum_over: Any of "time", "rows" and "columns", as for `Outputs`.
    """

    function: Callable[..., Any]
    weight: Float[Array, "..."] | None
    y_ref: Float[Array, "..."] | None
    y_min: Float[Array, "..."] | None
    y_max: Float[Array, "..."] | None
    penalty: Float[Array, "..."] | None
    inputs: bool = eqx.field(static=True)
    sum_over: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        inputs: bool = True,
        weight: Data | None = None,
        y_ref: Data | None = None,
        y_min: Data | None = None,
        y_max: Data | None = None,
        penalty: Data | None = None,
        sum_over: str | Sequence[str] = (),
    ):
        self.function, self.inputs, self.sum_over = function, inputs, as_axes(sum_over)
        self.weight = optional_real("weight", weight)
        self.y_ref = optional_real("y_ref", y_ref)
        self.y_min = optional_real("y_min", y_min)
        self.y_max = optional_real("y_max", y_max)
        self.penalty = optional_real("penalty", penalty)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function: expected a function, got {type(self.function).__name__}.")
        if not isinstance(self.inputs, bool):
            raise TypeError(f"inputs: expected True or False, got {self.inputs!r}.")
        check_output_terms(self)

    def _goes_with_x(self, shared: Any) -> bool:
        return not self.inputs

    @property
    def _rows(self) -> None:
        """They are known only once the function has been traced."""
        return None


def without_function(part: Any, n: int, m: int, dtype: Any) -> Outputs:
    """For an output of either kind in a snapshot: the `Outputs` that the function is added to."""
    if not isinstance(part, NonlinearOutputs):
        return part
    traced: Any = part.function
    C, D = (jnp.zeros((*traced.result_shape, size), dtype) for size in (n, m))
    terms = {name: getattr(part, name) for name in OUTPUT_TERMS}
    return Outputs(C, D=D if part.inputs else None, sum_over=part.sum_over, **terms)
