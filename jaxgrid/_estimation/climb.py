"""Climb a log-likelihood in covariances by L-BFGS, from its slope alone.

Covariances are held as roots G, and a step X makes G G' into G exp(X) G'. So each stays
semidefinite, what has no variance gets none, and units do not matter. Arrays have the grid last.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Blocks, diagonal, identity, invert, largest, matmul, symmetric, total
from .._grid.loops import vary, while_loop
from .._lq.solve import Status
from .._problem.results import RESULTS

# A climb ends when the plain step changes no variance by more than this share, and the one that is
# taken either is as small or gains less than the second figure for each covariance.
_TOLERANCE, _GAIN = 1e-2, 5e-4
# The most that one step changes the logarithm of a variance, and how many steps are remembered.
_STRIDE, _MEMORY = 2.0, 4

Roots = dict[str, Blocks]


class Ascent(NamedTuple):
    slope: Roots
    inverse: Roots  # of an estimate of the curvature
    noisiness: Float[Array, ""]  # of the record, over that which the covariances predict
    status: Status

    def step(self, slope: Roots | None = None) -> Roots:
        given = self.slope if slope is None else slope
        return jax.tree.map(lambda M, slope: symmetric(matmul(M, slope)), self.inverse, given)


Likelihood = Callable[[Roots], Ascent]  # a module, so that it can be differentiated in its data


def _inner(a: Roots, b: Roots) -> Float[Array, ""]:
    return total(jnp.sum(a[name] * b[name]) for name in a)


def _stepped(roots: Roots, X: Roots) -> Roots:
    """Cayley's approximation stands for exp(X/2)."""

    def step(G: Blocks, X: Blocks) -> Blocks:
        return matmul(G, matmul(identity(X) + X / 4, invert(identity(X) - X / 4)[0]))

    return jax.tree.map(step, roots, X)


def _plus(a: Roots, factor: Array | float, b: Roots) -> Roots:
    return jax.tree.map(lambda a, b: a + factor * b, a, b)


def _slope_lost(X: Blocks, before: Blocks, after: Blocks) -> Blocks:
    """Over the step X, with damping that vanishes at the maximum.

    The log-likelihood is convex in the logarithm of a variance that is far too small, with a
    curvature equal to its slope, and straight in one that is far too large. With this damping, both
    ask for a full stride.
    """
    slope = diagonal(before + after)[:, None] / 2
    return before - after + symmetric((jnp.maximum(slope, 0) + jnp.abs(slope) / _STRIDE) * X)


def _quasi_newton(slope: Roots, ascent: Ascent, pairs: list[tuple[Roots, Roots]]) -> Roots:
    """The step of L-BFGS. Each pair, the newest first, is a step and the slope that it lost."""
    if not pairs:
        return ascent.step(slope)
    (X, lost), *older = pairs
    scale = jnp.where((met := _inner(X, lost)) > 0, 1 / jnp.where(met > 0, met, 1), 0)
    share = scale * _inner(X, slope)
    step = _quasi_newton(_plus(slope, -share, lost), ascent, older)
    return _plus(step, share - scale * _inner(lost, step), X)


def _size(X: Blocks) -> Blocks:
    return largest(jnp.sum(jnp.abs(X), 2, keepdims=True), 1, keepdims=True)


def _is_small(step: Roots) -> Bool[Array, ""]:
    return largest(jnp.stack([jnp.mean(_size(X) ** 2) for X in step.values()])) < _TOLERANCE**2


class Climb(NamedTuple):
    roots: Roots
    pairs: list[tuple[Roots, Roots]]  # the first has the slope before its step, for now
    noisiness: Float[Array, ""]
    settled: Bool[Array, ""]
    endless: Bool[Array, ""]  # whether there is no maximum
    status: Status
    taken: Int[Array, ""]


def climbed(likelihood: Likelihood, start: Roots, limit: int) -> Climb:
    def turn(state: Climb) -> Climb:
        (X, before), *older = state.pairs
        ascent = likelihood(state.roots)
        pairs = [(X, jax.tree.map(_slope_lost, X, before, ascent.slope)), *older]
        step = _quasi_newton(ascent.slope, ascent, pairs)
        X = {name: M / jnp.maximum(_size(M) / _STRIDE, 1) for name, M in step.items()}
        # A variance whose best value is zero never stops falling, but soon it gains nothing.
        gain = _inner(X, ascent.slope) / sum(M[:, 0, 0].size for M in X.values())
        # As the variances fall, any real noise looms larger beside them.
        faint = jnp.minimum(state.noisiness, jnp.finfo(gain.dtype).eps ** 0.5)
        return Climb(
            roots=_stepped(state.roots, X),
            pairs=[(X, ascent.slope), *pairs[:-1]],
            noisiness=ascent.noisiness,
            settled=_is_small(ascent.step()) & (_is_small(X) | (jnp.abs(gain) < _GAIN)),
            endless=ascent.noisiness <= faint,
            status=ascent.status,
            taken=state.taken + 1,
        )

    def going(state: Climb) -> Bool[Array, ""]:
        ended = state.settled | state.endless | state.status.failed | state.status.stranded
        return ~ended & (state.taken < limit)

    zero, no, none = jax.tree.map(jnp.zeros_like, start), jnp.array(False), jnp.int32(0)
    status = jax.tree.map(jnp.asarray, Status(RESULTS.successful, none, no))
    first = Climb(start, [(zero, zero)] * _MEMORY, _inner(zero, zero), no, no, status, none)
    return while_loop(going, turn, vary(first, like=likelihood))


def _solved(product: Callable[[Roots], Roots], b: Roots) -> Roots:
    """Or NaN, if the readings do not determine the derivative."""
    tolerance = float(jnp.finfo(_inner(b, b).dtype).eps) ** 0.25
    X = gmres(product, b, tol=tolerance**2, maxiter=10, solve_method="incremental")[0]
    missed = _plus(b, -1, product(X))
    solved = _inner(missed, missed) <= tolerance**2 * _inner(b, b)
    return jax.tree.map(lambda M: jnp.where(solved, M, jnp.nan), X)


@eqx.filter_custom_jvp
def at_maximum(likelihood: Likelihood, roots: Roots) -> Roots:
    """Return `roots`, with the derivatives that keep the slope at zero."""
    return roots


@at_maximum.def_jvp
def _at_maximum_jvp(primals: tuple, tangents: tuple) -> tuple[Roots, Roots]:
    likelihood, roots = primals[0], at_maximum(*primals)
    zero = jax.tree.map(jnp.zeros_like, roots)
    pushed = eqx.filter_jvp(lambda f: f(roots).step(), (likelihood,), tangents[:1])[1]
    response: Callable = jax.linearize(lambda X: likelihood(_stepped(roots, X)).step(), zero)[1]
    X = lax.custom_linear_solve(response, pushed, _solved, _solved)
    return roots, jax.tree.map(lambda G, X: -matmul(G, X) / 2, roots, X)
