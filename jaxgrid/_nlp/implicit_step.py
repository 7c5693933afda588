"""One implicit step of nonlinear dynamics, by Newton's method and continuation.

The step over a share s of dt solves F(x) = x - x[t] - s (known - x[t] + arriving(x)) = 0. Newton's
method may leap from one branch of its roots to another, across a pole or a fold. So each move from
one s to the next is judged by what F does along it, and one that is in doubt is made shorter.

A mass matrix multiplies x - x[t] at every s. An algebraic equation has no such term, and with a new
input it need not hold at x[t]. So it holds in full, but for the share 1 - s of its first residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import fori_loop, vary, when, while_loop
from .._jax.trees import select
from .._linalg.blocks import Blocks, Field, identity, largest, materialise, matvec, total
from .._linalg.fields import at_time, grown, masked
from .._ocp.data import LinearMap, StageData
from .._ocp.results import RESULTS
from .._ocp.rewrite import mass_stencil, step_result
from .._topology.grid import CENTRE, Grid
from .._topology.mass import MassSolver, conditioning_of, is_enough, is_exact, relative_error
from .._topology.stencil import Couplings, Stencil
from .functions import Affine, Arguments, Cells, Functions, WithMass

# An equation is nearly linear along a move if its tangent misses by at most this share.
_LINEAR = 0.25
# An entry below this share of the largest is judged as if it had that size.
_SMALL = 1e-2


def _monotone(change: Field, move: Field) -> Bool[Array, "n K N"]:
    """Whether F rises at least half as fast as x does, which leaves it only one root."""
    return ~(change * move < move**2 / 2)


def _is_smooth(
    F: Callable[[Field], Field], E: Stencil, ends: tuple[Field, Field], size: Field
) -> Array:
    """Whether each equation is nearly linear or monotone, from one end of the move to the other.

    It is sampled halfway, or where a state changes sign, since that is where rate laws have poles.
    Linear couplings such as diffusion say nothing about branches, and are taken out.
    """
    topology, (start, end), eps = E.topology, ends, float(jnp.finfo(size.dtype).eps)
    own, move, residual = total(E.within_grid().blocks.values()), end - start, F(start)
    crossing = (start * end < 0) & (jnp.abs(move) > eps**0.75 * size)
    middle = jnp.where(crossing, 0, start + move / 2)
    missed_halfway, missed = F(middle) - residual - E(middle - start), -residual - E(move)

    terms = jnp.maximum(matvec(jnp.abs(own), jnp.abs(move)), jnp.abs(residual))
    least = _SMALL * jnp.maximum(
        topology.max(terms, (1, 2))[:, None, None], _SMALL * topology.max(terms)
    )
    rounding = 100 * eps * jax.tree.map(jnp.abs, E)(topology.spread(size))
    allowed = _LINEAR * jnp.where(crossing, terms, jnp.maximum(terms, least)) + rounding
    # A tangent misses more the further it goes, except across a pole, which strong coupling hides.
    pole = jnp.abs(missed_halfway) > jnp.abs(missed) + _LINEAR * jnp.abs(move) + rounding
    linear = ~(jnp.abs(missed_halfway) > allowed) & (jnp.abs(missed) <= allowed)
    linear &= ~(crossing & pole)

    first, second = middle - start, end - middle
    monotone = (
        _monotone(matvec(own, move), move)
        & _monotone(matvec(own, first) + missed_halfway, first)
        & _monotone(matvec(own, second) + missed - missed_halfway, second)
    )
    # No shorter move would look any smoother across a kink.
    negligible = topology.all(jnp.abs(move) <= eps ** (1 / 3) * size) & ~crossing
    return topology.all(linear | monotone | negligible)


def _may_be_singular(E: Stencil) -> Bool[Array, "K N"]:
    """Whether a cell, with its neighbours' help, grows by a factor of e within the step."""
    links = [M for at, M in E.within_grid().blocks.items() if at != CENTRE]
    M = E.blocks[CENTRE]
    M = total([M, *(jnp.where(identity(M) > 0, -jnp.abs(link), link) for link in links)])

    def eliminate(M: Blocks, k: Int[Array, ""]) -> tuple[Blocks, Array]:
        row, column = (lax.dynamic_slice_in_dim(M, k, 1, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        return M - column * row / pivot, pivot[0, 0]

    return ~jnp.all(lax.scan(eliminate, M, jnp.arange(len(M), dtype=jnp.int32))[1] > 0, 0)


def _passes_infinity(E: Stencil, earlier: Stencil, move: Field, gradient: Field) -> Array:
    """Whether E turned singular on the way, so that the move goes against its residual."""
    against = jnp.sum(earlier(move) * gradient, 0) < 0
    large = largest(jnp.abs(gradient), 0) > _SMALL * E.topology.norm(gradient)
    return ~E.topology.all(~(against & large & _may_be_singular(E)))


def continues(
    F: Callable[[Field], Field],
    E: Stencil,
    ends: tuple[Field, Field],
    earlier: Stencil,
    size: Field,
) -> Bool[Array, ""]:
    """For a move from the root at the last s to a root of F, whose Jacobian at the first end is E.

    At the last s, that was `earlier`. `size` is that of each component of the states. No field has
    a time axis.
    """
    flipped = _passes_infinity(E, earlier, ends[1] - ends[0], -F(ends[0]))
    return E.topology.all(jnp.isfinite(ends[1])) & ~flipped & _is_smooth(F, E, ends, size)


# Far from the root of a cubic, a step takes only a third off; this many cross 17 digits.
_STEPS = 100
_SHORTEST = 2.0**-30
# A branch has ended if it cannot be extended by this share of its length, or in so many tries.
_FINEST, _TRIES = 1e-5, 1000


def mass_blocks(A: Couplings) -> Couplings:
    """E, from the Jacobian of the half of a step that reads the next states."""
    return {edge: identity(M) - M if edge == CENTRE else -M for edge, M in A.items()}


def mass_at(arriving: Cells, given: Arguments) -> Stencil:
    return mass_stencil(mass_blocks(arriving.jacobians(given).A), arriving.topology)


class _Iterate(NamedTuple):
    x: Field
    error: Float[Array, ""]
    going: Bool[Array, ""]
    steps: Int[Array, ""]


def _shares(arriving: Cells, share: Array, n: int) -> tuple[Field, Blocks | None]:
    """That of `arriving` in each row, and what this leaves out of its term in the mass matrix."""
    function = arriving.functions.dynamics
    if not isinstance(function, WithMass):
        return share.reshape(1, 1, 1, 1), None
    mass = function.mass[None, ..., None, None]
    more = n - mass.shape[1]
    shares = jnp.where(grown(jnp.all(mass == 0, 2), more), 1, share)
    return shares, (1 - shares[:, :, None]) * grown(identity(mass) - mass, more, more)


def _residual(
    arriving: Cells, known: Field, given: Arguments, x: Field, share: Array | None = None
) -> Field:
    shares, rest = (1, None) if share is None else _shares(arriving, share, x.shape[1])
    found = x - known - shares * arriving.next_state(x, given.u, given.v)
    return materialise(found if rest is None else found - matvec(rest, x))


def _jacobian(arriving: Cells, given: Arguments) -> LinearMap:
    # An infinite derivative, as of a root at zero, would hold its state still.
    return jax.tree.map(lambda M: jnp.where(jnp.isfinite(M), M, 0), arriving.jacobians(given))


def _mass(arriving: Cells, A: Couplings, share: Array) -> Stencil:
    """The Jacobian of F, from that of `arriving`."""
    shares, rest = _shares(arriving, share, A[CENTRE].shape[1])
    A = {edge: shares[:, :, None] * M for edge, M in A.items()}
    A = A if rest is None else A | {CENTRE: A[CENTRE] + rest}
    return mass_stencil(mass_blocks(A), arriving.topology).at_time(0)


def _newton(arriving: Cells, known: Field, given: Arguments, share: Array, first: Field) -> Field:
    """An x that is `known` plus this `share` of `arriving` at x; NaN if none is found."""
    topology, start = arriving.topology, given.x

    def advance(old: _Iterate) -> _Iterate:
        jacobian = _jacobian(arriving, given._replace(x=old.x))
        E, shares = _mass(arriving, jacobian.A, share), _shares(arriving, share, len(start[0]))[0]
        residual = _residual(arriving, known, given, old.x, share)[0]
        terms = jax.tree.map(jnp.abs, E)(jnp.maximum(jnp.abs(old.x), jnp.abs(start))[0])
        terms += (jnp.abs(known) + shares * matvec(jnp.abs(jacobian.B[CENTRE]), jnp.abs(given.u)))[
            0
        ]
        error, sizes = relative_error(E, residual, materialise(terms))

        def moved(_: tuple) -> tuple[Field, Bool[Array, ""]]:
            direction = MassSolver.of(E).refined(residual, jnp.zeros_like(residual))[0][None]
            before = topology.sum((residual / sizes) ** 2)

            def too_long(trial: tuple[Array, Array]) -> Bool[Array, ""]:
                # At the level of rounding, a shorter step would be no better.
                return ~trial[1] & (trial[0] > jnp.where(is_enough(error), 1, _SHORTEST))

            def halved(trial: tuple[Array, Array]) -> tuple[Array, Array]:
                length = trial[0] / 2
                left = _residual(arriving, known, given, old.x - length * direction, share)[0]
                return length, topology.sum((left / sizes) ** 2) < (1 - length / 2) * before

            length, good = while_loop(too_long, halved, (2 + 0 * error, jnp.array(False)))
            return jnp.where(good, old.x - length * direction, old.x), good

        unfinished = ~is_exact(error) & (error < jnp.inf) & (old.steps < _STEPS)
        x, going = when(unfinished, moved, (old.x, jnp.array(False)))
        return _Iterate(x, error, going, old.steps + 1)

    state = _Iterate(first, jnp.ones((), start.dtype), jnp.array(True), jnp.int32(0))
    end = while_loop(lambda each: each.going, advance, vary(state, like=(arriving, known, given)))
    return jnp.where(is_enough(end.error), end.x, jnp.nan)


class _Path(NamedTuple):
    x: Field  # the root at this share of dt
    share: Float[Array, ""]
    stride: Float[Array, ""]
    tries: Int[Array, ""]


@jax.jit
def next_root(arriving: Cells, known: Field, given: Arguments, near: Field | None = None) -> Field:
    """The x that is `known` plus `arriving` at x, and continues from `given.x` as dt grows.

    It is NaN if that branch ends before dt. The search tries first from `near`.
    """
    topology, inside = arriving.topology, arriving.topology.inside()[None]
    given = given._replace(x=(start := masked(inside, given.x, 0)))
    near = start if near is None else masked(inside, near, 0)
    zero = jnp.zeros((), start.dtype)
    if isinstance(arriving.functions.dynamics, Affine):
        return _newton(arriving, known, given, zero + 1, near)

    # What `known` is at s = 0, where the start is the root.
    with_mass = isinstance(arriving.functions.dynamics, WithMass)
    origin = _residual(arriving, jnp.zeros_like(start), given, start, zero) if with_mass else start

    def going(path: _Path) -> Bool[Array, ""]:
        return (path.share < 1) & (path.stride > _FINEST * path.share) & (path.tries < _TRIES)

    def extend(path: _Path) -> _Path:
        share = jnp.minimum(path.share + path.stride, 1)
        partly = known + (1 - share) * (origin - known)
        x = _newton(arriving, partly, given, share, jnp.where(path.tries == 0, near, path.x))
        A = _jacobian(arriving, given._replace(x=path.x)).A
        good = continues(
            lambda x: _residual(arriving, partly, given, x[None], share)[0],
            _mass(arriving, A, share),
            (path.x[0], x[0]),
            _mass(arriving, A, path.share),
            _sizes(topology, start, path.x)[0],
        )
        stride, tries = share - path.share, path.tries + 1
        longer, shorter = _Path(x, share, 2 * stride, tries), _Path(*path[:2], stride / 4, tries)
        return select(good, longer, shorter)

    usable = topology.all(jnp.isfinite(_residual(arriving, known, given, start)))
    first = _Path(start, zero, jnp.where(usable, 1, zero), jnp.int32(0))
    end = while_loop(going, extend, vary(first, like=(arriving, known, given, near)))
    return jnp.where(end.share == 1, end.x, jnp.nan)


def _sizes(topology: Grid, *states: Field) -> Float[Array, "1 n 1 1"]:
    return topology.max(jnp.abs(jnp.concatenate(states)), (0, 2, 3))[None, :, None, None]


def follows_steps(arriving: Cells, plan: Arguments) -> Bool[Array, ""]:
    """Whether each of a plan's T+1 states is the root that a step from the one before leads to."""
    topology, eps = arriving.topology, float(jnp.finfo(plan.x.dtype).eps)

    def step(t: Int[Array, ""], followed: Bool[Array, ""]) -> Bool[Array, ""]:
        now, given = arriving.at_time(t), jax.tree.map(lambda a: at_time(a, t)[None], plan)
        planned = plan.x[t + 1][None]
        # With the plan's own defect, which the solve has judged, its state is a root exactly.
        known = planned - now.next_state(planned, given.u, given.v)
        error = jnp.abs(next_root(now, known, given, planned) - planned)
        size = _sizes(topology, given.x, planned)
        return followed & topology.all(error <= eps ** (1 / 3) * size + eps**0.75 * largest(size))

    return fori_loop(len(plan.u), step, vary(jnp.array(True), like=(arriving, plan)))


def implicit_step(arriving: Cells, known: Field, given: Arguments) -> tuple[Field, RESULTS]:
    """`next_root` with its derivatives, and with how it ended."""
    x = next_root(*(frozen := lax.stop_gradient((arriving, known, given))))
    E = mass_at(frozen[0], frozen[2]._replace(x=x))
    side = MassSolver.of(E.at_time(0))
    root = lax.custom_root(
        lambda x: _residual(arriving, known, given, x[None])[0],
        x[0],
        lambda _, x: x,
        side.linear_solve,
    )
    return root[None], step_result(conditioning_of(E), x, given, E.topology)


def nonlinear_step(
    given: StageData, functions: Functions, data: list[Array], at: Arguments
) -> tuple[Field, RESULTS]:
    """By the data of one time."""
    cells = Cells.of(functions, data, given.replace(x0=at.x, u_previous=at.u))
    known, arriving = cells.next_state(*at), cells.arriving(given)
    return (known, RESULTS.successful) if arriving is None else implicit_step(arriving, known, at)
