"""Between the plan that a user sees and the unknowns of the lowered program."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import fori_loop, vary, when
from .._linalg.blocks import Field, materialise
from .._linalg.fields import during, grid_first, grid_last, masked, pad_time, times
from .._topology.grid import CENTRE, Grid
from .._topology.mass import MassSolver
from .border import as_fields, as_flat, output_name, segments_of
from .data import StageData
from .limits import Multipliers
from .lower import OCP, Lowered
from .system import BORDER, Point

# A solution's trajectories, by the names of `Solution`'s fields, or else by `output_name`.
Plan = dict[str, Array]
Optimum = tuple[Point, Multipliers]
# A guess may have a further field of this name, (1, K, N, 3). Its components are 1 if the guess
# lacks its states, its inputs and its shared inputs.
MISSING = "missing"


def lacks(guess: Plan, topology: Grid) -> Bool[Array, "3"]:
    """Whether it lacks x, u and v. Unless it says, blank ones are lacking."""
    if MISSING in guess:
        return guess[MISSING][0, 0, 0] > 0
    no_x = topology.norm(guess["x"][1:]) == 0
    no_u = no_x & (topology.norm(guess["u"]) == 0)
    return jnp.stack([no_x, no_u, no_u])


def plan_shapes(data: StageData) -> dict[str, tuple[int, ...]]:
    """Those of a plan's fields, for data with the grid first."""
    (n, m), T, grid = data.dynamics.B[CENTRE].shape[-2:], data.T, data.topology.grid
    shapes = {"x": (T + 1, *grid, n), "u": (T, *grid, m), "costate": (T + 1, *grid, n)}
    boxes = {"x": data.x_box, "u": data.u_box, "du": data.du_box}
    if data.shared is not None:
        shapes["v"] = (data.shared.times(T), 1, 1, data.shared.R.shape[-1])
        boxes["v"] = data.shared.box
    shapes |= {f"{key}_multiplier": shapes[key[-1]] for key, box in boxes.items() if box.bounded}
    for index, y in enumerate(data.constraints):
        cells = (1 if axis in y.over_cells else size for axis, size in enumerate(grid))
        names = output_name(index, "y"), output_name(index, "y_multiplier")
        shapes |= dict.fromkeys(names, (y.times(T), *cells, y.map.A[CENTRE].shape[-2]))
    return shapes


def guess_shapes(data: StageData) -> dict[str, tuple[int, ...]]:
    """Those of the fields that a guess can use."""
    shapes = plan_shapes(data)
    for index, y in enumerate(data.constraints):
        del shapes[output_name(index, "y")]
        if not y.box.bounded:
            del shapes[output_name(index, "y_multiplier")]
    return shapes


def _places(given: StageData) -> Iterator[tuple[str, str, tuple[slice, slice]]]:
    """Each multiplier of a plan: its name, the grid's multiplier that holds it, and where."""
    T, (n, m) = given.T, given.sizes
    if given.x_box.bounded:
        yield "x_multiplier", "x", (slice(T + 1), slice(n))
    for index, y in enumerate(given.constraints):
        rows = slice(n, n := n + y.map.rows * y.is_stored)
        if y.is_stored and y.box.bounded:
            yield output_name(index, "y_multiplier"), "x", (slice(1, 1 + y.times(T)), rows)
    if given.du_box.bounded:
        yield "du_multiplier", "u", (slice(T), slice(m))
        if given.u_box.bounded:
            yield "u_multiplier", "x", (slice(1, T + 1), slice(n, None))
    elif given.u_box.bounded:
        yield "u_multiplier", "u", (slice(T), slice(m))


def cut_off(plan: Plan, lowered: Lowered) -> Plan:
    """Zero what follows the cut."""
    T, cut = lowered.given.T, lowered.given.cut
    if cut is None:
        return plan
    # What has one time stands for all of them.
    return {k: during(a, len(a), 0, cut + len(a) - T) if len(a) > 1 else a for k, a in plan.items()}


def plan_of(lowered: Lowered, optimum: Optimum, blank: Array) -> Plan:
    """The plan with the grid first, and with `blank` added to what comes before the cut."""
    given, (point, multipliers) = lowered.given, optimum
    (n, m), T = given.sizes, given.T
    x, costate = (field[: T + 1, :n] for field in (point.x, point.costate))
    u = point.u[:T] if lowered.rates is None else point.x[1 : T + 1, -m:]
    costate = costate if lowered.division is None else lowered.division.costate(costate)
    plan = {"x": x, "u": u, "costate": costate}
    ocp, v = lowered.ocp, None
    if (border := ocp.system.border) is not None and given.shared is not None:
        v = plan["v"] = border.inputs(point.border)[: given.shared.times(T)]
    functions = {} if ocp.nonlinear is None else ocp.nonlinear.outputs_at(point)
    for index, output in enumerate(given.constraints):
        y = functions[index] if index in functions else given.in_cells(output, x, u, v)
        y = given.summed(output, y, v)
        plan |= {output_name(index, "y"): y, output_name(index, "y_multiplier"): jnp.zeros_like(y)}
    if border is not None:
        for name, field in as_fields(given, multipliers[BORDER]).items():
            if name != "v" or (given.shared and given.shared.box.bounded):
                plan[f"{name}_multiplier"] = field
    plan |= {name: multipliers[key][place] for name, key, place in _places(given)}
    plan = cut_off({name: field + blank for name, field in plan.items()}, lowered)
    return {name: grid_first(field) for name, field in plan.items()}


def with_further_states(lowered: Lowered, plan: Plan) -> Point:
    """All but the outputs, the totals, and the multipliers of their equations and the copies'."""
    given, system = lowered.given, lowered.ocp.system
    (n, m), zero = given.sizes, system.zero()
    x, costate = (zero.x.at[: given.T + 1, :n].set(plan[name]) for name in ("x", "costate"))
    # An input that only lowering has added rests at its reference.
    idle = given.or_zeros(given.u_ref, m)
    idle = jax.lax.dynamic_slice_in_dim(idle, jnp.minimum(given.end, len(idle) - 1), 1)
    u = pad_time(plan["u"], 0, system.horizon - given.T)
    u += during(idle, len(u), given.end, given.end + len(u) - given.T)
    u = masked(given.topology.inside()[None], u, 0)
    x = x.at[0].set(lowered.ocp.start_and_offsets[0])
    if system.augmented.copies:
        x = x.at[1:, -m:].set(u)
    if lowered.rates is not None:
        u = during(u - x[:-1, -m:], len(u), 0, given.end + len(u) - given.T)
    if system.border is None:
        return Point(x, u, costate)
    return Point(x, u, costate, as_flat(given, {"v": plan.get("v", 0)}), zero.nu)


def _output_states(ocp: OCP) -> Bool[Array, "time n K N"]:
    output_states = ocp.system.output_states
    return jnp.zeros((1, 1, 1, 1), bool) if output_states is None else output_states


def with_outputs(ocp: OCP, point: Point, residual: Point) -> Point:
    """With the outputs and the totals that leave their equations no residual."""
    point = point._replace(x=point.x - jnp.where(_output_states(ocp), residual.costate, 0))
    if (border := ocp.system.border) is None:
        return point
    return point._replace(border=point.border - border.of_totals(residual.nu))


def _completed(lowered: Lowered, point: Point, multipliers: Multipliers) -> Point:
    """Find the unknowns that lowering has added, each from the condition in which it is alone."""
    ocp, system, border = lowered.ocp, lowered.ocp.system, lowered.ocp.system.border
    direct = _output_states(ocp) | (times(system.horizon + 1) == 0)[:, None]

    def rhs_at(point: Point) -> Point:
        rhs = ocp.rhs_at(point)
        return rhs._replace(**{key: getattr(rhs, key) - y for key, y in multipliers.items()})

    # The Jacobian of a nonlinear output counts by a multiplier that is found here.
    fixed = None if ocp.nonlinear and ocp.nonlinear.outputs else rhs_at(point)

    def turn(_: Array, point: Point) -> Point:
        rhs = rhs_at(point) if fixed is None else fixed
        residual = jax.tree.map(lambda a, b: materialise(a - b), rhs, system(point))
        costate: Field = point.costate - jnp.where(direct, residual.x, 0)
        if system.augmented.copies:
            costate = costate.at[1:, -system.augmented.copies :].add(residual.u)
        if border is not None:
            point = point._replace(nu=point.nu - border.of_totals(residual.border))
        return with_outputs(ocp, point._replace(costate=costate), residual)

    # The outputs, their multipliers, the copies' costates and the first costate each need the last.
    outputs = system.output_states is not None or border is not None
    return fori_loop(1 + 2 * outputs + bool(system.augmented.copies), turn, point)


def _driven(ocp: OCP, point: Point) -> Point:
    """With the states that its inputs lead to, by the linear dynamics."""
    system, known = ocp.system, ocp.start_and_offsets
    if system.border is not None:
        known += system.border.driven(point.border)

    def advance(x: Field, step: tuple[Array, Field]) -> tuple[Field, Field]:
        x = system.A.at_time(step[0])(x) + step[1]
        if system.mass is not None:
            x = MassSolver.of(system.mass.E.at_time(step[0])).solve(x)
        return x, x

    steps = jnp.arange(system.horizon), system.driven(point.u) + known[1:]
    later = jax.lax.scan(advance, vary(known[0], like=(system, steps)), steps)[1]
    return point._replace(x=jnp.concatenate([known[:1], later]))


def optimum_near(lowered: Lowered, guess: Plan) -> Optimum:
    """A warm start for the lowered program, which is optimal if `guess` is."""
    given = jax.lax.stop_gradient(lowered.given)
    lowered = lowered._replace(ocp=jax.lax.stop_gradient(lowered.ocp), given=given)
    system = lowered.ocp.system
    inside, zero = system.topology.inside()[None, None], system.zero()
    plan = cut_off(
        {name: grid_last(field) for name, field in guess.items() if name != MISSING}, lowered
    )
    multipliers = {key: getattr(zero, key) for key in lowered.ocp.limits}
    apart = {k for name in segments_of(given) for k in (name, f"{name}_multiplier")}
    plan = {
        name: jnp.where(jnp.isfinite(a) if name in apart else inside & jnp.isfinite(a), a, 0)
        for name, a in plan.items()
    }
    if lowered.division is not None:
        plan["costate"] = jax.lax.stop_gradient(lowered.division).lowered_costate(plan["costate"])
    if system.border is not None:
        nus = {name: plan.get(f"{name}_multiplier", 0) for name in segments_of(given)}
        multipliers[BORDER] = as_flat(given, nus)
    for name, key, place in _places(given):
        if name in plan:
            whole = plan[name].shape == multipliers[key].shape
            multipliers[key] = plan[name] if whole else multipliers[key].at[place].set(plan[name])
    plain = system.output_states is None and system.border is None and not system.augmented.copies
    point = (
        Point(plan["x"], plan["u"], plan["costate"])
        if plain
        else with_further_states(lowered, plan)
    )
    if MISSING in guess and lowered.ocp.nonlinear is None:
        point = when(lacks(guess, system.topology)[0], lambda p: _driven(lowered.ocp, p), point)
    return point if plain else _completed(lowered, point, multipliers), multipliers
