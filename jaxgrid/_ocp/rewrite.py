"""Rewrite a problem, so that the solvers need to know nothing of its outputs, rates or local E.

With implicit dynamics, each cell's equations are divided by its own block of E. Then row i is an
equation for state i, in that state's units. Without links, nothing of E is left.

An output y[t] becomes a state at t+1, where the dynamics put it. One that goes with x needs one
more step for y[T], and the states after that step have no weight.

A cost or a bound on an input's change needs a copy of the last input, s[t+1] = u[t]. With a bound,
the input becomes the change u - s, and its own bounds become those of the copy.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.control import vary
from .._linalg.blocks import (
    Blocks,
    Field,
    Flag,
    add_diagonal,
    condition,
    diagonal,
    identity,
    inverse_of,
    invert,
    left_divided,
    materialise,
    matmul,
    matvec,
    peaks,
    pivoted_inverse,
    rounding_slack,
    symmetric,
    total,
    transpose,
)
from .._linalg.fields import drop_last, during, grown, joined, masked, repeated, times
from .._topology.grid import CENTRE, Grid
from .._topology.mass import Conditioning, MassSolver, conditioning_of
from .._topology.stencil import Couplings, Stencil
from .data import Constraint, LinearMap, StageData, from_outside, stencil_of
from .limits import Box, is_proper
from .results import RESULTS, Checks, first_failure

# Dividing by a block that is small beside its links inflates the terms of the equations. Their
# rounding grows with them, and so does what the success test allows. Beyond one digit of growth,
# each row is only brought to size 1. Diffusion has a growth of 2.
_GROWTH = 10


# A step has failed if rounding alone may have put it off by this share.
_STEP_ERROR = 1e-3


class Division(NamedTuple):
    """What each cell's equations have been multiplied by, and its inverse."""

    factor: Blocks
    divisor: Blocks

    def costate(self, lowered: Field) -> Field:
        """The user's, for the equations as they were given."""
        return lowered.at[1:].set(matvec(transpose(self.factor), lowered[1:]))

    def lowered_costate(self, given: Field) -> Field:
        return given.at[1:].set(matvec(transpose(self.divisor), given[1:]))


def _division(E: Stencil) -> Division:
    own = E.blocks[CENTRE]
    if len(E.blocks) == 1:
        return Division(inverse_of(own), own)
    E, own = lax.stop_gradient((E, own))
    # With links, any factor gives the same equations, so it needs no derivative.
    rows = peaks(total(map(jnp.abs, E.blocks.values())), -3)
    inverse, pivot = pivoted_inverse(own)
    links = (jnp.abs(matmul(inverse, M)) for at, M in E.blocks.items() if at != CENTRE)
    terms = materialise(identity(own) + total(links))
    eps = jnp.finfo(own.dtype).eps
    sound = (pivot > eps) & (16 * eps * condition(own, inverse) < 1)
    sound &= condition(terms, terms) < _GROWTH**2
    scaled = identity(own) * rows
    return Division(jnp.where(sound, inverse, identity(own) / rows), jnp.where(sound, own, scaled))


def step_result(conditioning: Conditioning, found: Field, given: Any, topology: Grid) -> RESULTS:
    """Of a step that `found` this. As in an explicit one, NaN in what was `given` just spreads."""
    excused = ~topology.all(jnp.isfinite(total(map(jnp.sum, jax.tree.leaves(given)))))
    accurate = conditioning.amplification * jnp.finfo(found.dtype).eps < _STEP_ERROR
    return first_failure(
        (~conditioning.singular, RESULTS.singular_dynamics),
        (excused | (accurate & topology.all(jnp.isfinite(found))), RESULTS.failed_step),
    )


def mass_stencil(blocks: Couplings, topology: Grid) -> Stencil:
    """A cell that only pads a device has the identity."""
    E = stencil_of(blocks, topology)
    if not topology.padded:
        return E
    own = masked(topology.inside()[None], E.blocks[CENTRE], identity(blocks[CENTRE]))
    return Stencil(E.blocks | {CENTRE: own}, None, topology)


def with_boundary_moved(data: StageData) -> StageData:
    """What the boundary adds to E x goes into the offset."""
    if not (terms := from_outside(data.E, data.next_boundary, data.topology)):
        return data
    return data.replace(offset=data.or_zeros(data.offset, data.sizes[0]) - total(terms))


def with_more_states(E: Couplings, count: int) -> Couplings:
    """For further states whose dynamics are explicit."""
    blocks = {edge: grown(M, count, count) for edge, M in E.items()}
    if blocks:
        blocks[CENTRE] += identity(blocks[CENTRE]) - grown(identity(E[CENTRE]), count, count)
    return blocks


def divided(data: StageData) -> tuple[StageData, Division, Conditioning]:
    E = mass_stencil(data.E, data.topology)
    division, linked = _division(E), len(E.blocks) > 1
    offset = None if data.offset is None else data.offset[:, :, None]
    blocks, structure = jax.tree.flatten((data.E if linked else {}, data.dynamics, offset))
    # Blocks with the same times and cells are divided side by side, which compiles only once.
    groups = collections.defaultdict(list)
    for index, M in enumerate(blocks):
        groups[len(M), *M.shape[-2:]].append(index)
    for indices in groups.values():
        whole = jnp.concatenate([blocks[k] for k in indices], 2)
        ends = np.cumsum([blocks[k].shape[2] for k in indices])[:-1]
        parts = jnp.split(left_divided(division.divisor, division.factor, whole), ends, 2)
        for index, M in zip(indices, parts, strict=True):
            blocks[index] = M
    mass, dynamics, offset = structure.unflatten(blocks)
    data = data.replace(
        E=mass, dynamics=dynamics, offset=None if offset is None else offset[:, :, 0]
    )
    if data.covariance_change is not None:
        half = matmul(division.factor, data.covariance_change)
        data = data.replace(covariance_change=matmul(half, transpose(division.factor)))
    return data, division, conditioning_of(mass_stencil(mass, data.topology) if linked else E)


def linear_step(data: StageData, x: Field, u: Field, v: Field | None) -> tuple[Field, RESULTS]:
    """The next state by the dynamics of one time, with its derivatives."""
    data, topology = with_boundary_moved(data), data.topology
    if not data.E:
        return data.right_side(x, u, v), RESULTS.successful
    mass = mass_stencil(data.E, topology).within_grid().blocks
    data, _, conditioning = divided(data)
    found = known = data.right_side(x, u, v)
    if data.E:
        now = mass_stencil(data.E, topology).at_time(0)
        known, now = vary((masked(topology.inside()[None], known, 0), now))
        found = MassSolver.of(now).linear_solve(now, known[0])[None]
    return found, step_result(conditioning, found, (known, mass), topology)


def _with_states(
    data: StageData, rows: LinearMap, Q: Blocks, reference: Field | None, box: Box, first: Field
) -> StageData:
    """With further states that nothing reads. They follow these `rows` from a `first` value."""
    n, p = data.sizes[0], rows.rows
    A, B, G = LinearMap.stacked([data.dynamics, rows])
    old, new = data.x_box.filled(data.zeros(n)), box.filled(data.zeros(p))
    absent = [a is None and b is None for a, b in zip(data.x_box, box, strict=True)]
    if reference is not None or data.x_ref is not None:
        reference = joined([data.or_zeros(data.x_ref, n), data.or_zeros(reference, p)])
    others = {k: getattr(data, k) for k in ("boundary", "offset", "S", "q", "output_states")}
    return data.replace(
        dynamics=LinearMap({edge: grown(M, 0, p) for edge, M in A.items()}, B, G),
        E=with_more_states(data.E, p),
        Q=grown(data.Q, p, p) + grown(Q, (n, 0), (n, 0)),
        x_ref=reference,
        x_box=Box(*(None if no else joined(a) for no, *a in zip(absent, old, new, strict=True))),
        x0=joined([data.x0, first]),
        **jax.tree.map(lambda a: grown(a, p), others),
    )


def _one_step_longer(data: StageData) -> StageData:
    """The further input has no term but R, so it rests at `u_ref` and costs nothing."""

    def held(tree: Any) -> Any:
        return jax.tree.map(lambda a: repeated(a, 0, 1), tree)

    def ending(array: Field, fill: float = 0, extra: int = 0) -> Field:
        return during(held(array), data.T + 1 + extra, 0, data.end + extra, fill)

    dynamics, real = held(data.dynamics), times(data.T + 1) < data.end
    if dynamics.G is not None and data.shared is not None and data.shared.constant:
        # A constant v lasts into the further step for the outputs, and must move no state there.
        dynamics = dynamics._replace(G=masked(real, dynamics.G, 0))
    x_box = data.x_box.each(functools.partial(ending, extra=1))
    return data.replace(
        T=data.T + 1,
        cut=None if data.cut is None else data.cut + 1,
        dynamics=dynamics,
        E={at: masked(real, held(M), identity(M) * (at == CENTRE)) for at, M in data.E.items()},
        boundary=data.boundary_at(data.T + 1),
        x_box=Box(x_box.lower, x_box.upper, *held(data.x_box[2:])),
        u_box=data.u_box.each(ending),
        du_box=data.du_box.each(ending),
        **held({k: getattr(data, k) for k in ("offset", "R", "u_ref", "x_ref")}),
        **jax.tree.map(ending, {"S": data.S, "W": data.W, "r": data.r}),
        **jax.tree.map(functools.partial(ending, extra=1), {"Q": data.Q, "q": data.q}),
    )


def with_output_states(given: StageData) -> tuple[StageData, Flag]:
    """Also says whether the outputs' bounds are in order."""
    outputs = [y for y in given.constraints if y.is_stored]
    longer = any(y.with_state for y in outputs)
    data = _one_step_longer(given) if longer else given

    def stored(y: Constraint, array: Field, fill: float = 0, delay: int = 0) -> Field:
        array = repeated(array, 1, longer and not y.with_state)
        return during(array, data.T + 1, 1 + delay, given.end + (1 + y.with_state), fill)

    def terms(y: Constraint) -> list[Field]:
        weight, reference = (data.or_zeros(a, y.map.rows) for a in (y.weight, y.reference))
        lower, upper, penalty, l1 = y.box.filled(data.zeros(y.map.rows))
        ends = stored(y, lower, -jnp.inf, y.with_state), stored(y, upper, jnp.inf, y.with_state)
        penalties = stored(y, penalty, jnp.inf), stored(y, l1)
        return [stored(y, weight), stored(y, reference), *ends, *penalties]

    def rows(y: Constraint) -> LinearMap:
        return jax.tree.map(lambda M: repeated(M, 0, longer and not y.with_state), y.map)

    weight, *found = map(joined, zip(*map(terms, outputs), strict=True))
    asked = zip(*((y.reference, *y.box) for y in outputs), strict=True)
    reference, *box = (a if jax.tree.leaves(b) else None for a, b in zip(found, asked, strict=True))
    n, p = data.sizes[0], weight.shape[1]
    Q, maps = add_diagonal(data.zeros(p, p), weight), LinearMap.stacked(list(map(rows, outputs)))
    data = _with_states(data, maps, Q, reference, Box(*box), data.zeros(p))
    output_states = (jnp.arange(n + p) >= n).reshape(1, -1, 1, 1) | (times(data.T + 1) > given.end)[
        :, None
    ]
    return data.replace(output_states=output_states), given.topology.all(
        is_proper(found[1], found[2])
    )


def _spare_weight(data: StageData) -> Blocks:
    """Half of the weight on u that its cross term with x does not need.

    An input and its copy share R, so that both have a definite weight if u had one.
    """
    if data.S is None:
        return data.R / 2
    Q, S, R = lax.stop_gradient((drop_last(data.Q), data.S, data.R))
    needed = matmul(transpose(S), matmul(invert(add_diagonal(Q, rounding_slack(Q)))[0], S))
    spare = R - symmetric(needed)
    clear = invert(spare)[1] > jnp.finfo(R.dtype).eps ** 0.5 * jnp.abs(diagonal(R))
    return masked(jnp.all(clear, 1), spare / 2, 0)


def _before_the_end(data: StageData, array: Blocks | Field) -> Blocks | Field:
    """A term of each step's cost, at the times of the states."""
    return during(repeated(array, 0, 1), data.T + 1, 0, data.end)


def in_changes(rows: LinearMap, more_times: int = 0) -> LinearMap:
    """Substitute s + change for u. The copy s is the last of the states."""
    A, size = dict(rows.A), rows.A[CENTRE].shape[2]
    for edge, M in rows.B.items():
        A[edge] = A.get(edge, 0) + grown(repeated(M, 0, more_times), 0, (size - M.shape[2], 0))
    return rows._replace(A=A)


def _in_changes(data: StageData, drift: Field) -> StageData:
    """The same in the whole problem. `drift` is the change of the input's reference."""
    (size, m), q = data.sizes, data.q
    own, S = (size - m, 0), data.or_zeros(data.S, size, m)
    cross = grown(S, 0, own)
    if data.r is not None:
        # The linear cost goes on the copy, beside the input's bounds.
        on_copy = during(repeated(grown(data.r, own), 1, 0), data.T + 1, 1, data.end + 1)
        q = data.or_zeros(q, size) + on_copy
    ends = zip(data.x_box[:2], data.x_box.filled(data.zeros(size)), data.u_box, strict=False)
    ends = (a if b is None else joined([full[:, :-m], repeated(b, 1, 0)]) for a, full, b in ends)
    return data.replace(
        dynamics=in_changes(data.dynamics),
        Q=data.Q + _before_the_end(data, cross + transpose(cross) + grown(data.R, own, own)),
        S=S + grown(data.R, own),
        q=q,
        r=None,
        u_ref=drift,
        x_box=Box(*ends, penalty=data.x_box.penalty, l1=data.x_box.l1),
        u_box=data.du_box,
    )


def _with_rate_penalty(data: StageData, W: Blocks, drift: Field) -> StageData:
    """The weights act on deviations, so the change of the reference gives terms of lower order."""
    (size, m), gradient = data.sizes, matvec(W, drift)
    own, r = (size - m, 0), data.or_zeros(data.r, m) + gradient
    data = data.replace(R=data.R + W, r=r, constant=-0.5 * gradient * drift)
    if data.du_box.bounded:
        return data
    return data.replace(
        Q=data.Q + _before_the_end(data, grown(W, own, own)),
        S=data.or_zeros(data.S, size, m) - grown(W, own),
        q=data.or_zeros(data.q, size) - _before_the_end(data, grown(gradient, own)),
    )


def with_input_copy(data: StageData) -> StageData:
    assert data.u_previous is not None
    (n, m), spare, previous = data.sizes, _spare_weight(data), data.u_previous
    u_ref = data.or_zeros(data.u_ref, m)
    reference = joined([previous, jnp.broadcast_to(u_ref, (data.T, *u_ref.shape[1:]))], 0)
    rows = LinearMap({CENTRE: data.zeros(m, n)}, {CENTRE: identity(data.R)})
    data = _with_states(data, rows, repeated(spare, 1, 0), reference, Box(), previous)
    data, drift = data.replace(R=data.R - spare), u_ref - reference[:-1]
    data = _in_changes(data, drift) if data.du_box.bounded else data
    return data if data.W is None else _with_rate_penalty(data, symmetric(data.W), drift)


Range = tuple[Field, Field]


def within_rates(u: Array, previous: Array, least: Array | float, most: Array | float) -> Array:
    """`u`, clipped so that even the rounded `u - previous` is within limits. NaN limits nothing."""
    low, high = previous + least, previous + most
    low = jnp.where(low - previous < least, jnp.nextafter(low, jnp.inf), low)
    high = jnp.where(high - previous > most, jnp.nextafter(high, -jnp.inf), high)
    return jnp.fmin(jnp.fmax(u, low), high)


class RateLimits(NamedTuple):
    """Which inputs obey both their bounds and their rate limits, to the last digit."""

    previous: Float[Array, "m K N"]
    changes: Range
    viable: Range  # within the bounds, and such that the later ones can still be met

    def enforce_on_copies(self, x: Field) -> Field:
        """The same states, with what the inputs' copies miss their limits by taken off."""
        copies = slice(1, 1 + len(self.changes[0])), slice(-len(self.previous), None)

        def forward(previous: Array, now: tuple) -> tuple[Array, Array]:
            u = within_rates(now[0], previous, *now[1])
            return u, u

        steps = jnp.clip(x[copies], *self.viable), self.changes
        return x.at[copies].set(lax.scan(forward, vary(self.previous, like=x), steps)[1])


def _viable(bounds: Range, changes: Range, slack: float) -> tuple[Range, Range]:
    """For u[-1], and for each later input. Each step back widens them by `slack` roundings."""
    share = slack * float(jnp.finfo(bounds[0].dtype).eps)

    def moved(bound: Array, change: Array, sign: int) -> Array:
        size = jnp.abs(bound) + jnp.abs(change)
        return bound - change + sign * share * jnp.where(jnp.isfinite(size), size, 0)

    def back(later: Range, now: tuple[Range, Range]) -> tuple[Range, Range]:
        (low, high), (least, most) = now
        low, high = jnp.maximum(later[0], low), jnp.minimum(later[1], high)
        return (moved(low, most, -1), moved(high, least, 1)), (low, high)

    free = vary(jnp.full(bounds[0].shape[1:], jnp.inf, bounds[0].dtype), like=(bounds, changes))
    return lax.scan(back, (-free, free), (bounds, changes), reverse=True)


def rate_limits_of(data: StageData) -> tuple[RateLimits, Checks]:
    assert data.u_previous is not None
    topology, zero = data.topology, data.zeros(data.sizes[1])

    def checked(box: Box) -> tuple[Range, Flag]:
        low, high = (
            masked(topology.inside()[None], during(lax.stop_gradient(a), data.T, 0, data.end, k), k)
            for a, k in zip(box.ends(zero), (-jnp.inf, jnp.inf), strict=True)
        )
        proper = is_proper(low, high)
        ends = jnp.where(proper, low, -jnp.inf), jnp.where(proper, high, jnp.inf)
        return ends, topology.all(proper)

    (bounds, bounds_in_order), (changes, changes_in_order) = map(checked, (data.u_box, data.du_box))
    previous = topology.spread(lax.stop_gradient(data.u_previous[0]))
    (least, most), (low, high) = _viable(bounds, changes, 2)
    reachable = (least <= previous) & (previous <= most) & jnp.all(low <= high, 0)
    low, high = (jnp.clip(end, *bounds) for end in _viable(bounds, changes, -2)[1])
    return RateLimits(*vary((previous, changes, (low, high)))), [
        (bounds_in_order, RESULTS.crossed_u_bounds),
        (changes_in_order, RESULTS.crossed_du_bounds),
        (topology.all(reachable), RESULTS.unreachable_u_bounds),
    ]
