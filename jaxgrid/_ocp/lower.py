"""Lower one device's `StageData` to the quadratic program that the solvers see."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.blocks import (
    Blocks,
    Count,
    Field,
    Flag,
    contiguous,
    materialise,
    matvec,
    symmetric,
    total,
)
from .._linalg.fields import grid_last, masked, pad_time, times
from .._topology.grid import CENTRE
from .border import BorderTerms, border_of, segments_of
from .data import StageData, stencil_of
from .limits import Box, Limit, Limits, is_proper
from .results import RESULTS, Checks, first_failure
from .rewrite import (
    Division,
    RateLimits,
    divided,
    mass_stencil,
    rate_limits_of,
    with_boundary_moved,
    with_input_copy,
    with_output_states,
)
from .system import BORDER, Augmented, Links, Mass, Point, System


class OCP(eqx.Module):
    system: System
    start_and_offsets: Float[Array, "T+1 n K N"]
    linear: tuple[Field, Field]
    reference: tuple[Field, Field] | None
    limits: Limits
    constant: Float[Array, ""] | None = None
    # This device's share of further terms of the Lagrangian, as a function of a `Point`.
    nonlinear: Any = None
    border: BorderTerms | None = None
    # A change of B R^-1 B' in each step. It is zero, and is here for its derivative: unlike the B
    # that stands for a covariance, it has one where that covariance is singular.
    covariance_change: Blocks | None = None

    @property
    def known(self) -> tuple[Field, ...]:
        """The constant terms of the equations."""
        return self.start_and_offsets, *([] if self.border is None else [self.border.known])

    @property
    def prices(self) -> dict[str, Field]:
        """The linear costs, with the keys of `Limits`."""
        prices = dict(zip("xu", self.linear, strict=True))
        return prices if self.border is None else prices | {BORDER: self.border.linear}

    def with_prices(self, changes: dict[str, Field]) -> "OCP":
        prices = self.prices | changes
        border = self.border and self.border._replace(linear=prices[BORDER])
        return dataclasses.replace(self, linear=(prices["x"], prices["u"]), border=border)

    def rhs(self) -> Point:
        grid, (q, r) = self.system.grid_alone(), self.linear
        Hx, Hu = grid.hessian(*self.reference) if self.reference else grid.zero().primal
        gradients = [Hx - q, Hu - r]
        if self.border is not None and self.system.border is not None:
            gradients.append(self.system.border.hessian(self.border.reference) - self.border.linear)
        return Point.of(gradients, [-each for each in self.known])

    def rhs_at(self, point: Point) -> Point:
        """What `system(point)` and the multipliers add up to, if `point` is optimal."""
        if self.nonlinear is None:
            return self.rhs()
        return jax.tree.map(jnp.subtract, self.rhs(), jax.grad(self.nonlinear)(point))

    def covariance_term(self, costate: Field) -> Field | float:
        """What the `covariance_change` takes from the dynamics."""
        return (
            0
            if self.covariance_change is None
            else pad_time(matvec(self.covariance_change, costate[1:]), 1, 0)
        )

    def cost_terms(self, x: Field, u: Field, *border: Field) -> Float[Array, ""]:
        """This device's share of J, without the penalties of soft bounds."""
        (q, r), (x_ref, u_ref) = self.linear, self.reference or (0, 0)
        dx, du = x - x_ref, u - u_ref
        Hx, Hu = self.system.hessian(dx, du)
        cost = jnp.sum(materialise(0.5 * dx * Hx + q * x)) + jnp.sum(
            materialise(0.5 * du * Hu + r * u)
        )
        if self.border is not None and self.system.border is not None:
            away = border[0] - self.border.reference
            gradient = 0.5 * self.system.border.hessian(away)
            cost += jnp.sum(away * gradient + self.border.linear * border[0])
        return cost if self.constant is None else cost + self.constant


class Lowered(NamedTuple):
    ocp: OCP
    diagnosis: RESULTS  # what is wrong with the values, if anything
    given: StageData  # in the user's states, inputs and times
    rates: RateLimits | None
    division: Division | None = None  # of implicit dynamics

    @property
    def priced(self) -> list[str]:
        """The kinds of variable that may have a linear cost."""
        given, of_inputs = self.given, "u" if self.rates is None else "x"
        kinds = [(given.q, "x"), (given.r, of_inputs), (given.shared and given.shared.r, BORDER)]
        return sorted({key for cost, key in kinds if cost is not None})


@jax.custom_jvp
def _replace(array: Array, keep: Bool[Array, "..."]) -> Array:
    """Zero what is not kept, but let derivatives through, so that a NaN one reaches every entry."""
    return jnp.where(keep, array, 0)


_replace.defjvp(lambda primals, tangents: (_replace(*primals), tangents[0]))


def _sanitise(data: StageData) -> tuple[StageData, Flag]:
    """Replace NaN and infinity, which would turn even a zero cotangent into NaN."""
    faults = []

    def clean(array: Array, absent: float | None = None) -> Array:
        flat, in_box = array.reshape(-1), absent is not None
        good = contiguous(_replace(flat, ~jnp.isnan(flat) if in_box else jnp.isfinite(flat)))
        # Sums of floats compile faster than reductions of flags, and are NaN if any term is.
        faults.append(jnp.sum(jnp.sign(flat) * 0 if in_box else flat - good))
        return good.reshape(array.shape)

    def is_box(node: Any) -> bool:
        return isinstance(node, Box)

    data = jax.tree.map(lambda a: a.each(clean) if is_box(a) else clean(a), data, is_leaf=is_box)
    return data, data.topology.all(total(faults) == 0)


def _prepared(data: StageData, cut: Count | None) -> tuple[StageData, Checks]:
    """Finite data with the grid last, and symmetric weights that include Q_final."""
    data, T = jax.tree.map(grid_last, data), data.T
    if cut is not None:
        later = {
            at: masked(times(T) + 1 < cut, a, now) if len(now := data.boundary[at]) == T else a
            for at, a in data.next_boundary.items()
        }
        # Whatever follows the cut, NaN included, must not count.
        data = jax.tree.map(
            lambda a: masked(times(len(a)) < cut + len(a) - T, a, a[:1]) if len(a) > 1 else a,
            data.replace(next_boundary=later),
        )
    data, finite = _sanitise(data)
    data, Q = with_boundary_moved(data.replace(cut=cut)), data.Q
    Q = Q if data.Q_final is None else masked(times(T + 1) != data.end, Q, data.Q_final)
    data = data.replace(Q=symmetric(Q), R=symmetric(data.R), Q_final=None)
    within = jnp.array(True) if cut is None else (cut >= 1) & (cut <= T)
    return data, [(within, RESULTS.invalid_horizon), (finite, RESULTS.nonfinite)]


def _used(data: StageData, array: Array, with_state: bool, fill: float = 0) -> Array:
    """Detach the times after the cut, and the cells that only pad a device. Their plan is zero."""
    if data.cut is not None:
        array = masked(times(data.T + with_state) < data.cut + int(with_state), array, fill)
    return masked(data.topology.inside()[None], array, fill) if data.topology.padded else array


def _limit(data: StageData, box: Box, with_state: bool) -> tuple[Limit, Flag]:
    """Also says whether its bounds are in order."""
    limit = Limit.of(box, data.zeros(data.sizes[not with_state]))
    limit = limit._replace(
        lower=_used(data, limit.lower, with_state, -jnp.inf),
        upper=_used(data, limit.upper, with_state, jnp.inf),
    )
    limit = limit.only((times(data.T + 1) > 0)[:, None]) if with_state else limit
    proper = is_proper(limit.lower, limit.upper)
    return limit.only(proper), data.topology.all(proper)


def _limits(data: StageData) -> tuple[Limits, Checks]:
    limits, checks = {}, []
    kinds = ("u", data.u_box, RESULTS.crossed_u_bounds), ("x", data.x_box, RESULTS.crossed_x_bounds)
    for key, box, crossed in kinds:
        if box.bounded:
            limits[key], in_order = _limit(data, box, key == "x")
            checks.append((in_order, crossed))
    checks += [(data.topology.all(each >= 0), RESULTS.nonconvex) for each in data.x_box.penalties]
    return dict(reversed(limits.items())), checks


def _system(data: StageData, augmented: Augmented) -> System:
    topology = data.topology
    gate = None if data.cut is None else (times(data.T) < data.cut)[:, None]
    A, B, links = stencil_of(data.dynamics.A, topology, gate), data.dynamics.B[CENTRE], None
    if len(data.dynamics.B) > 1:
        inputs = stencil_of(data.dynamics.B, topology)
        B = inputs.blocks[CENTRE]
        links = Links(inputs, inputs.transpose()) if len(inputs.blocks) > 1 else None
    S = None if data.S is None else _used(data, data.S, False)
    mass = Mass(E := mass_stencil(data.E, topology), E.transpose()) if data.E else None
    blocks = A, A.transpose(), B, data.Q, data.R, S
    return System(*blocks, data.T, links, augmented, data.output_states, mass=mass)


def ocp_of(data: StageData, augmented: Augmented = Augmented()) -> tuple[OCP, Checks]:
    """Without a border. Outputs and rates are left out, unless they have been made states."""
    topology, T = data.topology, data.T

    def vector(field: Field | None, with_state: bool) -> Field:
        return _used(data, data.or_zeros(field, data.sizes[not with_state]), with_state)

    def full(field: Field | None, with_state: bool = False) -> Field:
        field = vector(field, with_state)
        return jnp.broadcast_to(field, (T + with_state, field.shape[1], *topology.shape))

    first = pad_time(masked(topology.inside()[None], data.x0, 0), 0, T)
    known = total([first, *(pad_time(full(term), 1, 0) for term in data.known_terms())])
    tracks = data.x_ref is not None or data.u_ref is not None
    reference = (full(data.x_ref, True), full(data.u_ref)) if tracks else None
    constant = None if data.constant is None else jnp.sum(full(data.constant))
    limits, checks = _limits(data)
    parts = known, (vector(data.q, True), vector(data.r, False)), reference, limits, constant
    return OCP(_system(data, augmented), *parts, covariance_change=data.covariance_change), checks


def lower(data: StageData, cut: Count | None = None, checks: Checks = ()) -> Lowered:
    """For data with the grid first. `checks` concern what it was made from, and come first."""
    given, more = _prepared(data, cut)
    if not given.E:
        return lowered_from(given, [*checks, *more])
    data, division, (singular, amplification) = divided(given)
    lowered = lowered_from(data, [*checks, *more, (~singular, RESULTS.singular_dynamics)])
    ocp, system = lowered.ocp, lowered.ocp.system
    if system.mass is not None:
        system = dataclasses.replace(system, mass=system.mass._replace(amplification=amplification))
        ocp = dataclasses.replace(ocp, system=system)
    return lowered._replace(ocp=ocp, given=given, division=division)


def lowered_from(given: StageData, checks: Checks) -> Lowered:
    data, rates, augmented = given, None, Augmented()
    if given.du_box.bounded:
        rates, more = rate_limits_of(given)
        checks = [*checks, *more]
    if stored := [y for y in given.constraints if y.is_stored]:
        data, ordered = with_output_states(data)
        checks = [*checks, (ordered, RESULTS.crossed_y_bounds)]
        coupled = any(len(y.map.A) > 1 for y in stored)
        augmented = Augmented(outputs=data.sizes[0] - given.sizes[0], coupled=coupled)
    if given.needs_previous:
        data, augmented = with_input_copy(data), augmented._replace(copies=given.sizes[1])
    ocp, more = ocp_of(data, augmented)
    checks = [*checks, *more]
    if segments_of(given):
        border, terms, limit, more = border_of(given, data)
        system = dataclasses.replace(ocp.system, border=border)
        limits, checks = ocp.limits | {BORDER: limit}, [*checks, *more]
        ocp = dataclasses.replace(ocp, system=system, limits=limits, border=terms)
    return Lowered(ocp, first_failure(*checks), given, rates)


def local_cost(ocp: OCP, point: Point) -> Float[Array, ""]:
    """This device's share of J."""
    soft = (limit.cost(getattr(point, key)) for key, limit in ocp.limits.items() if key != "u")
    return total([ocp.cost_terms(*point.primal), *map(jnp.sum, soft)])
