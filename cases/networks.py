"""Random problems with links, outputs, rate limits and rings, which a known plan makes feasible."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg
from cases.reference import SIDES, assemble, clarabel_run, random_problem
from cases.verdicts import errors

FEATURES = ("links", "costs", "limits", "power", "rates", "inputs", "states")


def network(
    seed, features=FEATURES, K=3, N=4, T=4, n=2, m=2, periodic=(False, False), varying=True
):
    """The problem, an initial state, and the arguments of `solve` that go with them."""
    problem, x0 = random_problem(seed, K, N, T, n, m, varying=varying)
    rng = np.random.default_rng([seed, 1])

    def draw(*item, extra=0, scale=1.0):
        return scale * rng.standard_normal((T + extra, K, N, *item) if varying else (K, N, *item))

    def sides(*item, prefix="", **options):
        return {prefix + side: draw(*item, scale=0.3, **options) for side in SIDES}

    links = sides(n, m, prefix="B_") if "links" in features else {}
    edges = {s: v for s, v in vars(problem.boundary).items() if not periodic[abs(SIDES[s][1])]}
    outputs = {
        "costs": jg.Outputs(
            draw(2, n, extra=1),
            **sides(2, n, extra=1),
            weight=draw(2, extra=1) ** 2,
            y_ref=draw(2, extra=1),
        ),
        "limits": jg.Outputs(draw(1, n, extra=1), west=draw(1, n, extra=1), south=np.ones((1, n))),
        "power": jg.Outputs(draw(1, n), D=draw(1, m), **sides(1, n), weight=0.3, y_ref=draw(1)),
    }
    outputs = {name: part for name, part in outputs.items() if name in features}
    problem = problem.replace(
        dynamics=dataclasses.replace(problem.dynamics, **links),
        boundary=jg.Boundary(**edges),
        outputs=tuple(outputs.values()) or None,
        periodic=periodic,
    )

    qp, u = assemble(problem, x0), rng.uniform(-0.3, 0.3, (T + 1, K, N, m))
    x = spla.spsolve(qp.C[:, : len(qp.c)], qp.c - qp.C[:, len(qp.c) :] @ u[1:].ravel())
    y = dict(zip(outputs, qp.outputs(np.concatenate([x, u[1:]], None)), strict=True))

    def around(name, value, room):
        low, high = (value + sign * rng.uniform(0.2, 1, value.shape) * room for sign in (-1, 1))
        return {f"{name}_min": low, f"{name}_max": high}

    if "limits" in features:
        outputs["limits"] = dataclasses.replace(outputs["limits"], **around("y", y["limits"], 0.6))
    if "power" in features:
        soft = {"y_max": y["power"], "penalty": 5 + draw(1) ** 2}
        outputs["power"] = dataclasses.replace(outputs["power"], **soft)
    bounds = around("du", np.diff(u, axis=0), 0.7) if "rates" in features else {}
    bounds |= around("u", u[1:], 1.0) if "inputs" in features else {}
    bounds |= around("x", x.reshape(qp.x_shape), 2.0) if "states" in features else {}
    parts = tuple(outputs.values())
    parts = parts[0] if len(parts) == 1 else parts or None
    problem = problem.replace(outputs=parts, bounds=jg.Bounds(**bounds))
    return problem, x0, {"u_previous": u[0]} if "rates" in features else {}


def _with_active_set(qp, side):
    """The optimum with these rows at their upper (1) or lower (-1) bounds, by SciPy's sparse LU."""
    on = side != 0
    bound, G, softness = np.where(side > 0, qp.upper, qp.lower)[on], qp.G[on], 1 / qp.penalty[on]
    rows = [[qp.H, qp.C.T, G.T], [qp.C, None, None], [G, None, sp.diags_array(-softness)]]
    z = spla.spsolve(sp.block_array(rows, format="csc"), np.r_[-qp.g, qp.c, bound - qp.h[on]])
    w, y = z[: len(qp.g)], z[len(qp.g) + len(qp.c) :]
    assert np.all(y * side[on] > 0)
    return *qp.split(w), *qp.outputs(w), qp.value(w) + softness @ y**2 / 2


def _active_set(qp):
    found = clarabel_run(qp)
    assert "Solved" in str(found.status)
    rows = qp.G @ np.array(found.x)[: len(qp.g)] + qp.h
    return 1 * (rows > qp.upper - 1e-6) - (rows < qp.lower + 1e-6)


def optimum(problem, x0, horizon=None, **rates):
    """x, u, each y, and the cost, at the active set that Clarabel finds."""
    qp = assemble(problem, x0, horizon, **rates)
    return _with_active_set(qp, _active_set(qp))


def loss(arrays):
    return sum(jnp.sum(jnp.sin(a)) for a in arrays[:-1]) + arrays[-1]


def slopes(problem, x0, rates, directions):
    """The derivative of `loss` along each direction of all the data, by central differences."""
    side = _active_set(assemble(problem, x0, **rates))

    def at(step, direction):
        moved = jax.tree.map(lambda a, d: np.asarray(a) + step * d, (problem, x0, rates), direction)
        *arrays, cost = _with_active_set(assemble(*moved[:2], **moved[2]), side)
        return sum(np.sum(np.sin(a)) for a in arrays) + cost

    return [(at(1e-6, direction) - at(-1e-6, direction)) / 2e-6 for direction in directions]


def fields(solution):
    return solution.x, solution.u, *jax.tree.leaves(solution.y), solution.cost


def assert_matches(solution, problem, x0, horizon=None, tolerance=1e-7, **rates):
    solution = jax.device_get(solution)
    assert solution.result == jg.RESULTS.successful
    *arrays, cost = optimum(problem, x0, horizon, **rates)
    for got, expected in zip(fields(solution)[:-1], arrays, strict=True):
        np.testing.assert_allclose(got[: len(expected)], expected, rtol=0, atol=tolerance)
        assert not np.any(got[len(expected) :])
    np.testing.assert_allclose(solution.cost, cost, rtol=tolerance)
    if horizon is None:
        # These take in the costate and the multipliers.
        assert max(errors(problem, x0, solution, **rates)[:2]) < tolerance / 10
