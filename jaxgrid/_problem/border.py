"""Totals and shared inputs: a few dense rows and columns beside the grid's system.

The border's variables are the shared inputs v, and a variable s for each total, which an equation
ties to its sum. So a limit on a total is a limit on a variable, as every other is. They lie in one
vector, as do the multipliers of those equations, the prices; in v's places, those stay zero.

Of the devices that a sum spans, the first owns its entries. The others hold zeros there.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._grid.blocks import Blocks, Field, matvec, pad_time, total, transpose
from .._grid.halo import Halo
from .._grid.stencil import Stencil

Flat = Float[Array, "1 1 1 border"]
Inputs = Float[Array, " shared"]  # v, at all of its times
# Some totals at all of their times. An axis that they are summed over has length 1.
Entries = Float[Array, "entries K N"]
ALL_CELLS = (0, 1)

# The highest precision keeps accelerators from rounding float32 operands further.
contract = functools.partial(jnp.einsum, precision="highest")


class Totals(eqx.Module):
    """Those that are summed over the same axes of the grid, with the p rows of all their C."""

    C: Stencil
    C_transposed: Stencil
    D: Stencil
    D_transposed: Stencil
    counts: Float[Array, "entries T+1 p"]  # 1 where an entry takes in that row at that time
    V: Float[Array, "entries shared K N"] | None
    axes: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.counts), *self.C.halo.summed_tile(self.axes)

    def collected(self, y: Field) -> Entries:
        """The sums of what each cell has at the first times."""
        halo = self.C.halo
        sums = contract("etp,tpkn->ekn", self.counts[:, : len(y)], halo.sum_along(y, self.axes))
        return halo.owned(sums, self.axes)

    def spread(self, prices: Entries) -> Field:
        """The transpose of `collected`, at every time."""
        halo = self.C.halo
        prices = halo.sum_along(halo.owned(prices, self.axes), self.axes)
        return halo.spread(contract("etp,ekn->tpkn", self.counts, prices))


class Shared(eqx.Module):
    B: Blocks | None
    applies: Float[Array, "shared T k"]  # 1 where an entry is that input at that time
    R: Float[Array, "shared shared"]
    definite: Bool[Array, ""]  # whether R is


class Border(eqx.Module):
    shared: Shared | None
    totals: tuple[Totals, ...]
    diagonal: Flat  # the Hessian, besides the R of the shared inputs
    give: Flat | None  # in a Newton step: how far each equation yields to a unit of its price
    # (time, rows, K, N) for v and then for each `Outputs`, as they lie in a vector.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    halo: Halo = eqx.field(static=True)

    @property
    def _count(self) -> int:
        """Of the entries of v."""
        return 0 if self.shared is None else len(self.shared.R)

    @property
    def is_total(self) -> Bool[np.ndarray, "1 1 1 border"]:
        return np.arange(self.diagonal.size).reshape(self.diagonal.shape) >= self._count

    def split(self, flat: Flat) -> tuple[Inputs, list[Entries]]:
        ends = np.cumsum([self._count, *(math.prod(each.shape) for each in self.totals)])
        v, *rest = jnp.split(flat.ravel(), ends[:-1])
        return v, [part.reshape(each.shape) for part, each in zip(rest, self.totals, strict=True)]

    def joined(self, v: Inputs | None = None, totals: Sequence[Entries] = ()) -> Flat:
        """Zero where either is not given."""
        zero = self.split(jnp.zeros_like(self.diagonal))
        parts = [zero[0] if v is None else v, *(totals or zero[1])]
        return jnp.concatenate(parts, None).reshape(self.diagonal.shape)

    def row_peaks(self, sizes: Flat) -> Flat:
        """For each entry, the largest of its own row of v or y, over all times and places."""
        ends = np.cumsum(list(map(math.prod, self.shapes)))[:-1]

        def peaks(part: Array, shape: tuple[int, ...]) -> Array:
            found = self.halo.max(part.reshape(shape), (0, 2, 3))
            return jnp.broadcast_to(found[None, :, None, None], shape)

        parts = map(peaks, jnp.split(sizes.ravel(), ends), self.shapes)
        return jnp.concatenate(list(parts), None).reshape(sizes.shape)

    def kept(self, v: Inputs) -> Inputs:
        """On the device that owns it, and zero on the rest."""
        return self.halo.owned(v[:, None, None], ALL_CELLS)[:, 0, 0]

    def everywhere(self, flat: Flat) -> Inputs:
        """Its v, on every device."""
        return self.halo.sum(self.kept(self.split(flat)[0]), ())

    def inputs(self, flat: Flat) -> Float[Array, "T k 1 1"]:
        assert self.shared is not None
        return contract("etk,e->tk", self.shared.applies, self.everywhere(flat))[..., None, None]

    def hessian(self, flat: Flat) -> Flat:
        if self.shared is None:
            return self.diagonal * flat
        on_v = contract("ef,f->e", self.shared.R, self.split(flat)[0])
        return self.diagonal * flat + self.joined(on_v)

    def driven(self, flat: Flat) -> Field | float:
        """What v adds to the dynamics, whose first row is that of x0."""
        if self.shared is None or self.shared.B is None:
            return 0.0
        return pad_time(self.halo.spread(matvec(self.shared.B, self.inputs(flat))), 1, 0)

    def sums(self, x: Field, u: Field, flat: Flat) -> Flat:
        def of(each: Totals) -> Entries:
            found = each.collected(each.C(x) + pad_time(each.D(u), 0, 1))
            if each.V is None:
                return found
            return found + contract("efkn,f->ekn", each.V, self.everywhere(flat))

        return self.joined(None, list(map(of, self.totals)))

    def pulled(self, price: Flat) -> tuple[Field | float, Field | float]:
        """The forces of these prices on x and on u."""
        if not self.totals:
            return 0.0, 0.0
        spread = list(
            zip(self.totals, map(Totals.spread, self.totals, self.split(price)[1]), strict=True)
        )
        on_x = total(each.C_transposed(y) for each, y in spread)
        return on_x, total(each.D_transposed(y[:-1]) for each, y in spread)

    def on_inputs(self, costate: Field, price: Flat) -> Flat:
        """The forces of the multipliers on v."""
        if self.shared is None:
            return self.joined()
        forces = [jnp.zeros_like(self.shared.R[0])]
        if self.shared.B is not None:
            each_time = jnp.sum(matvec(transpose(self.shared.B), costate[1:]), (2, 3))
            forces.append(contract("etk,tk->e", self.shared.applies, each_time))
        for each, prices in zip(self.totals, self.split(price)[1], strict=True):
            if each.V is not None:
                forces.append(contract("efkn,ekn->f", each.V, prices))
        return self.joined(self.kept(self.halo.sum(total(forces), ())))

    def of_totals(self, flat: Flat) -> Flat:
        """With zeros in the places of v."""
        return jnp.where(self.is_total, flat, 0)

    def stiffened(self, added: Flat, give: Flat) -> "Border":
        return dataclasses.replace(self, diagonal=self.diagonal + added, give=self.of_totals(give))
