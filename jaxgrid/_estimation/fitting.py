"""The covariances that make a record most likely.

The gradient of the log-likelihood in a covariance is half of `seen - expected`: the squared
multipliers of that noise in the estimate, less their mean over records that the model itself makes.
A few draws give that mean, with no matrix of the whole grid. Each iteration multiplies a covariance
by about their ratio, and L-BFGS corrects that for the one noise passing for the other.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse import linalg as sparse_linalg
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.control import after, raise_unless_zero, vary, while_loop
from .._jax.trees import with_fields
from .._linalg.blocks import (
    Blocks,
    add_diagonal,
    diagonal,
    identity,
    invert,
    largest,
    matmul,
    root,
    symmetric,
    total,
    transpose,
)
from .._linalg.fields import grid_first, grid_last, masked
from .._ocp.results import RESULTS, code_of
from .._solve.derivative import only_if
from .._solve.solve import Options, Status
from .._topology.grid import Grid
from .._topology.sharding import replicated
from .likelihood import Draw, Setting, balanced_signs, checked, each_draw, step_covariances
from .motion import Motion, Named
from .setting import AbstractEstimator, Inputs, precision_of, record_of, with_setting

# The search ends when the plain step changes no variance by more than this share, and the one that
# is taken either is as small or gains less than the second figure for each covariance.
_TOLERANCE, _GAIN = 1e-2, 5e-4
# The most that one step changes the logarithm of a variance, and how many steps are remembered.
_STRIDE, _MEMORY = 2.0, 4

Roots = dict[str, Blocks]


class Ascent(NamedTuple):
    gradient: Roots
    inverse: Roots  # of an estimate of the curvature
    noisiness: Float[Array, ""]  # of the record, over that which the covariances predict
    status: Status

    def step(self, gradient: Roots | None = None) -> Roots:
        given = self.gradient if gradient is None else gradient
        return jax.tree.map(lambda M, gradient: symmetric(matmul(M, gradient)), self.inverse, given)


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


def _gradient_change(X: Blocks, before: Blocks, after: Blocks) -> Blocks:
    """Over the step X, with damping that vanishes at the maximum.

    The log-likelihood is convex in the logarithm of a variance that is far too small, with a
    curvature equal to its gradient, and straight in one that is far too large. With this damping,
    both ask for a full stride.
    """
    gradient = diagonal(before + after)[:, None] / 2
    return before - after + symmetric((jnp.maximum(gradient, 0) + jnp.abs(gradient) / _STRIDE) * X)


def _quasi_newton(gradient: Roots, ascent: Ascent, pairs: list[tuple[Roots, Roots]]) -> Roots:
    """The step of L-BFGS. Each pair, the newest first, is a step and the gradient that it lost."""
    if not pairs:
        return ascent.step(gradient)
    (X, lost), *older = pairs
    scale = jnp.where((met := _inner(X, lost)) > 0, 1 / jnp.where(met > 0, met, 1), 0)
    share = scale * _inner(X, gradient)
    step = _quasi_newton(_plus(gradient, -share, lost), ascent, older)
    return _plus(step, share - scale * _inner(lost, step), X)


def _size(X: Blocks) -> Blocks:
    return largest(jnp.sum(jnp.abs(X), 2, keepdims=True), 1, keepdims=True)


def _is_small(step: Roots) -> Bool[Array, ""]:
    return largest(jnp.stack([jnp.mean(_size(X) ** 2) for X in step.values()])) < _TOLERANCE**2


class _Search(NamedTuple):
    roots: Roots
    pairs: list[tuple[Roots, Roots]]  # the first has the gradient before its step, for now
    noisiness: Float[Array, ""]
    settled: Bool[Array, ""]
    endless: Bool[Array, ""]  # whether there is no maximum
    status: Status
    taken: Int[Array, ""]


def _maximised(likelihood: Likelihood, start: Roots, limit: int) -> _Search:
    def turn(state: _Search) -> _Search:
        (X, before), *older = state.pairs
        ascent = likelihood(state.roots)
        pairs = [(X, jax.tree.map(_gradient_change, X, before, ascent.gradient)), *older]
        step = _quasi_newton(ascent.gradient, ascent, pairs)
        X = {name: M / jnp.maximum(_size(M) / _STRIDE, 1) for name, M in step.items()}
        # A variance whose best value is zero never stops falling, but soon it gains nothing.
        gain = _inner(X, ascent.gradient) / sum(M[:, 0, 0].size for M in X.values())
        # As the variances fall, any real noise looms larger beside them.
        faint = jnp.minimum(state.noisiness, jnp.finfo(gain.dtype).eps ** 0.5)
        return _Search(
            roots=_stepped(state.roots, X),
            pairs=[(X, ascent.gradient), *pairs[:-1]],
            noisiness=ascent.noisiness,
            settled=_is_small(ascent.step()) & (_is_small(X) | (jnp.abs(gain) < _GAIN)),
            endless=ascent.noisiness <= faint,
            status=ascent.status,
            taken=state.taken + 1,
        )

    def going(state: _Search) -> Bool[Array, ""]:
        ended = state.settled | state.endless | state.status.failed
        return ~ended & (state.taken < limit)

    zero, no, none = jax.tree.map(jnp.zeros_like, start), jnp.array(False), jnp.int32(0)
    status = Status.of(RESULTS.successful)
    first = _Search(start, [(zero, zero)] * _MEMORY, _inner(zero, zero), no, no, status, none)
    return while_loop(going, turn, vary(first, like=likelihood))


def _linear_solve(product: Callable[[Roots], Roots], b: Roots) -> Roots:
    """Or NaN, if the readings do not determine the derivative."""
    tolerance = float(jnp.finfo(_inner(b, b).dtype).eps) ** 0.25
    X = sparse_linalg.gmres(product, b, tol=tolerance**2, maxiter=10, solve_method="incremental")[0]
    missed = _plus(b, -1, product(X))
    solved = _inner(missed, missed) <= tolerance**2 * _inner(b, b)
    return jax.tree.map(lambda M: jnp.where(solved, M, jnp.nan), X)


@eqx.filter_custom_jvp
def at_maximum(likelihood: Likelihood, roots: Roots) -> Roots:
    """Return `roots`, with the derivatives that keep the gradient at zero."""
    return roots


@at_maximum.def_jvp
def _at_maximum_jvp(primals: tuple, tangents: tuple) -> tuple[Roots, Roots]:
    likelihood, roots = primals[0], at_maximum(*primals)
    zero = jax.tree.map(jnp.zeros_like, roots)
    pushed = eqx.filter_jvp(lambda f: f(roots).step(), (likelihood,), tangents[:1])[1]
    response: Callable = jax.linearize(lambda X: likelihood(_stepped(roots, X)).step(), zero)[1]
    X = lax.custom_linear_solve(response, pushed, _linear_solve, _linear_solve)
    return roots, jax.tree.map(lambda G, X: -matmul(G, X) / 2, roots, X)


FITTED = ("process_cov", "sensor_cov")
# The number of draws is 2 to a power in this range. A small record needs more, since its likelihood
# is flatter, and they are cheap: it gets as many as make 2 to the last power cells and times.
_BITS, _DRAWN = (3, 8), 18
# A fit that has not converged after so many iterations has failed.
_ITERATIONS = 100


def _sandwich(G: Blocks, M: Blocks) -> Blocks:
    return matmul(matmul(transpose(G), M), G)


class _Likelihood(eqx.Module):
    now: Any
    record: Named
    key: PRNGKeyArray
    options: Options

    def _pooled(self, name: str, M: Blocks, setting: Setting) -> Blocks:
        """Summed over the times and cells that share a covariance, and whole on every device."""
        topology, shape = setting.topology, self.record[name].shape
        M = masked(topology.inside()[None], M, 0)
        axes = tuple(axis for axis in (0, 1) if shape[1 + axis] == 1)
        M = jnp.sum(M, 0, keepdims=True) if shape[0] == 1 else M
        if len(axes) == 2:
            return topology.sum_along(M, axes)
        whole = topology.gathered(M)[..., : topology.grid[0], : topology.grid[1]]
        return jnp.sum(whole, [axis - 2 for axis in axes], keepdims=True)

    def _moments(self, setting: Setting, roots: Roots, key: PRNGKeyArray) -> tuple:
        noise, n, topology = setting.noise, setting.states, setting.topology
        T = len(setting.record["y"]) - 1
        bits = _DRAWN - round(math.log2(math.prod(topology.grid) * (T + 1)))
        count = 2 ** (bits := min(max(bits, _BITS[0]), _BITS[1]))
        added = {"drift_cov": root(noise["drift_cov"])[0]} if "drift_cov" in noise else {}
        prior = setting.first_prior()
        # Roots are laid out over the steps just as their covariances are.
        G = step_covariances(roots | added, prior._replace(covariance=root(prior.covariance)[0]), T)

        def take(carry: tuple, draw: Draw, is_first: Array) -> tuple[tuple, None]:
            surprise = setting.sensors.surprise(noise["sensor_cov"], draw.y, draw.plan["x"][1:, :n])
            multiplied = dict(zip(FITTED, (draw.plan["costate"][2:, :n], surprise), strict=True))
            own = {k: jnp.where(is_first, multiplied[k], carry[0][k]) for k in FITTED}
            return (
                own,
                {k: carry[1][k] + squared(k, multiplied[k] - own[k]) for k in FITTED},
            ), None

        def squared(name: str, multiplier: Array) -> Blocks:
            return self._pooled(name, multiplier[:, :, None] * multiplier[:, None], setting)

        zero = (
            topology.spread(jnp.zeros((T, n, 1, 1), G.dtype)),
            jnp.zeros_like(topology.spread(setting.record["y"])),
        )
        zero = dict(zip(FITTED, zero, strict=True))
        start = zero, {k: squared(k, a) for k, a in zero.items()}
        drawn = (G, roots["sensor_cov"]), balanced_signs(setting, key, bits), count
        (own, squares), _, status = each_draw(setting, *drawn, take, start)
        return {k: (squared(k, own[k]), squares[k] / count) for k in FITTED}, status

    def _in_form(self, name: str, M: Blocks) -> Blocks:
        """A scalar or a diagonal covariance stays one."""
        rank = getattr(self.now, name).ndim
        if rank > 1:
            return symmetric(M)
        return identity(M) * (M if rank else jnp.mean(diagonal(M), 1)[:, None, None])

    def __call__(self, roots: Roots) -> Ascent:
        def local(setting: Setting, roots: Roots, key: PRNGKeyArray) -> tuple:
            roots = {k: grid_last(G) for k, G in roots.items()}
            # A covariance that fails its test has no root, and has left its fault in the checks.
            noise = setting.noise | {k: matmul(G, transpose(G)) for k, G in roots.items()}
            return None, self._moments(setting._replace(noise=noise), roots, key)

        model = Motion.of(self.now.problem, self.now.problem.horizon)
        given = self.options, jax.tree.map(grid_first, roots), self.key
        inputs = Inputs.of(self.now, model, self.record)
        moments, status = with_setting(local, self.now, inputs, *given)[1]
        gradient, inverse, sums = {}, {}, []
        for name, G in roots.items():
            seen, expected = (self._in_form(name, _sandwich(G, M)) for M in moments[name])
            gradient[name], curvature = seen - expected, (seen + expected) / 2
            # These are counts of readings. A variance that explains less than one has no need to
            # fall further, and the rest keeps what no reading tells of where it is.
            floor = jnp.finfo(G.dtype).eps ** 0.5 * diagonal(curvature)
            floor += jnp.where(diagonal(gradient[name]) > 0, 0, 1)
            inverse[name] = invert(add_diagonal(curvature, floor))[0]
            sums.append(jnp.stack([jnp.sum(diagonal(M)) for M in (seen, expected)]))
        return Ascent(gradient, inverse, jnp.divide(*total(sums)), status)


def fitted(
    now: AbstractEstimator,
    y: Array,
    u: Array,
    prior: Array,
    key: PRNGKeyArray,
    iterations: int | None,
    options: Options,
) -> tuple[Named, Status]:
    """In the shapes that the estimator's own have, or NaN after a failure."""
    fit = _Likelihood(now, record := record_of(now, y, u, prior), key, options)
    model = Motion.of(now.problem, now.problem.horizon)
    dtype = precision_of(now, model, record)
    own = {k: grid_last(replicated(record[k], now.problem.mesh).astype(dtype)) for k in FITTED}
    frozen, own = lax.stop_gradient((fit, checked(own, Grid((1, 1)))[0]))
    frozen = with_fields(frozen, options=Options(False))
    found = _maximised(frozen, {k: root(M)[0] for k, M in own.items()}, iterations or _ITERATIONS)
    unsettled = found.endless | (~found.settled & (iterations is None))
    # After the first iteration, a solve can fail only for where the covariances have gone.
    astray = jnp.where(found.status.failed, found.taken > 1, unsettled)
    result = RESULTS.where(astray, RESULTS.unsettled_fit, found.status.result)
    if options.throw:
        result = after(raise_unless_zero(code_of(result), options.messages), result)
    status = found.status._replace(result=result)
    covariances = {}
    for name, G in at_maximum(fit, found.roots).items():
        M, like = grid_first(matmul(G, transpose(G))), getattr(now, name)
        M = M if like.ndim > 1 else jnp.diagonal(M[0, 0, 0])[: like.size]
        blank = jnp.where(status.failed, jnp.nan, 0).astype(dtype)
        covariances[name] = only_if(~status.failed, M.reshape(like.shape) + blank)
    return covariances, status
