"""The unknowns of the optimality conditions."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jaxtyping import Array, Float

# The key of the border's variables, beside "x" and "u".
BORDER = "border"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Point:
    """The unknowns, or the conditions paired with them: stationarity, and the equations.

    With totals or shared inputs it has a `Border`'s variables too, and the multipliers of their
    equations. Iterating gives the fields that it has.
    """

    x: Float[Array, "T+1 n K N"]
    u: Float[Array, "T m K N"]
    costate: Float[Array, "T+1 n K N"]
    border: Any = None
    price: Any = None

    @staticmethod
    def of(primal: Sequence[Array], dual: Sequence[Array]) -> "Point":
        return Point(primal[0], primal[1], dual[0], *primal[2:], *dual[1:])

    def __iter__(self) -> Iterator[Array]:
        yield from (self.x, self.u, self.costate)
        if self.border is not None:
            yield from (self.border, self.price)

    def _replace(self, **changes: Any) -> "Point":
        return dataclasses.replace(self, **changes)

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of the `primal` fields."""
        return ("x", "u") if self.border is None else ("x", "u", BORDER)

    @property
    def primal(self) -> tuple[Array, ...]:
        return tuple(getattr(self, key) for key in self.keys)

    @property
    def dual(self) -> tuple[Array, ...]:
        return (self.costate,) if self.border is None else (self.costate, self.price)

    @property
    def grid(self) -> "Point":
        return Point(self.x, self.u, self.costate)
