"""Random problems with links, outputs, rate limits and rings, which a known plan makes feasible."""

import dataclasses

import jax
import numpy as np
import scipy.sparse.linalg as spla
from reference import SIDES, assemble, clarabel_run, random_problem
from verdicts import errors

import jaxgrid as jg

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


def optimum(problem, x0, horizon=None, **rates):
    """x, u, each y, and the cost, by Clarabel."""
    found = clarabel_run(qp := assemble(problem, x0, horizon, **rates))
    assert "Solved" in str(found.status)
    w = np.array(found.x)[: len(qp.g)]
    return *qp.split(w), *qp.outputs(w), found.obj_val + qp.constant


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
