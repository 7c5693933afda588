"""The slow modes that the sensors barely see, as a covariance of low rank on top of the blocks.

One block for each cell cannot say that a state is known only through its neighbours. The errors
that such a filter is slowest to remove span a few modes, which orthogonal iteration follows. Their
own small Kalman filter then moves the arrival cost's mean, as in Friedland's two-stage filter. The
newest step's model stands for all of the window's.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._grid.blocks import (
    Blocks,
    Field,
    invert,
    materialise,
    matvec,
    root,
    scattered,
)
from .._grid.halo import Halo
from .._grid.loops import vary
from .._grid.stencil import Stencil
from .._grid.traced import full_precision

Basis = Float[Array, "modes n K N"]
Small = Float[Array, "modes modes"]

# The modes that are followed, for each state of a cell, and at most. An oscillation takes two.
_MODES, _MOST_MODES = 32, 64
# With few sensors, the blocks' filter can find less than half of the window's information, and a
# full Newton step would then overshoot by more each time. So it counts this many times.
_DAMPING = 2


def scattered_fields(count: int, units: Field, halo: Halo) -> Basis:
    """Nearly orthonormal fields without a pattern, in these units, whatever the devices."""
    n, cells = units.shape[1], math.prod(halo.grid)
    places = jnp.arange(count * n, dtype=jnp.int32).reshape(count, n, 1, 1) * cells
    numbers = scattered(units, places + halo.places()[None, None])
    return jnp.where(halo.inside()[None, None], numbers * units, 0) / (n * cells) ** 0.5


def _gram(left: Basis, right: Basis, halo: Halo) -> Small:
    return halo.sum(left.reshape(len(left), -1) @ right.reshape(len(right), -1).T, ())


def _inverse(M: Small) -> Small:
    return invert(M[..., None, None])[0][..., 0, 0]


def _root(M: Small) -> Small:
    return root(M[..., None, None])[0][..., 0, 0]


def _posterior(covariance: Small, information: Small) -> Small:
    G = _root(covariance)
    return G @ _inverse(jnp.eye(len(G), dtype=G.dtype) + G.T @ information @ G) @ G.T


class BlockFilter(NamedTuple):
    """One reading and one step, with each cell's own Kalman gain."""

    A: Stencil
    H: Blocks  # of readings whose noise has variance 1
    seen: Blocks  # P H'
    precision: Blocks  # (H P H' + I)^-1

    def __call__(self, errors: Basis) -> tuple[Basis, Small]:
        """What is left of these errors, and the information on them in the reading."""
        errors = jnp.where(self.A.halo.inside()[None, None], errors, 0)
        read = materialise(matvec(self.H, errors))
        weighted = materialise(matvec(self.precision, read))
        left = self.A(materialise(errors - matvec(self.seen, weighted)))
        # Where the model has no slope, nothing is followed.
        left = materialise(jnp.where(jnp.isfinite(left), left, 0))
        return left, _gram(read, weighted, self.A.halo)


class Modes(NamedTuple):
    """At the window's first time, before its reading."""

    basis: Basis  # orthonormal, with each state's variance in units of its ceiling
    covariance: Small
    shift: Float[Array, " modes"]  # by which the last step moved the mean

    @staticmethod
    def first(ceiling: Field, halo: Halo) -> "Modes":
        n, cells = ceiling.shape[1], math.prod(halo.grid)
        count = min(_MODES * n, _MOST_MODES, n * cells)
        basis = scattered_fields(count, jnp.sqrt(halo.spread(ceiling)), halo)
        return Modes(basis, jnp.eye(count, dtype=basis.dtype), jnp.zeros(count, basis.dtype))

    @full_precision()
    def stepped(self, blocks: BlockFilter, W: Blocks, ceiling: Field) -> "Modes":
        halo, eps, eye = (
            blocks.A.halo,
            jnp.finfo(W.dtype).eps,
            jnp.eye(len(self.basis), dtype=W.dtype),
        )
        moved, information = blocks(self.basis)
        # The seed keeps the rank where the model has less, and finds modes that appear later.
        seeded = materialise(
            moved + eps**0.25 * scattered_fields(len(moved), jnp.sqrt(ceiling), halo)
        )
        gram = _gram(seeded, seeded / ceiling, halo)
        gram += eps**0.75 * jnp.trace(gram) * eye
        basis = jnp.tensordot(_inverse(gram) @ _root(gram), seeded, (0, 0))
        dual = materialise(basis / ceiling)
        step = _gram(dual, moved, halo)
        covariance = step @ _posterior(self.covariance, information) @ step.T
        covariance += _gram(dual, matvec(W, dual), halo)
        # The variance of an unstable mode that no sensor sees would overflow.
        shares = lax.rsqrt(jnp.maximum(eps * jnp.diagonal(covariance), 1))
        return Modes(
            basis, jnp.outer(shares, shares) * (covariance + covariance.T) / 2, step @ self.shift
        )

    @full_precision()
    def corrected(
        self, blocks: BlockFilter, force: Field, T: int, full: Bool[Array, ""]
    ) -> tuple["Modes", Field]:
        """One damped Newton step in the modes, and how far that moves the mean.

        `force` is what the last solve has added to the costate. Some of that answers the last
        shift, and not the new reading. Until the window is `full`, its prior needs no modes.
        """

        def through(carry: tuple[Basis, Small], _: None) -> tuple[tuple[Basis, Small], None]:
            errors, information = blocks(carry[0])
            return (errors, carry[1] + information), None

        start = vary((self.basis, jnp.zeros_like(self.covariance)), like=blocks)
        information = lax.scan(through, start, length=T)[0][1]
        gradient = _gram(self.basis, force, blocks.A.halo)[:, 0] - information @ self.shift
        shift = -_posterior(self.covariance, _DAMPING * information) @ gradient
        shift = jnp.where(full & jnp.isfinite(shift).all(), shift, 0)
        covariance = jnp.where(full, self.covariance, jnp.eye(len(shift), dtype=shift.dtype))
        return Modes(self.basis, covariance, shift), jnp.tensordot(shift, self.basis, 1)[None]
