"""Judge an answer against Clarabel, on a QP that shares no code with the solvers."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

import jaxgrid as jg
from cases import reference

# What a `successful` plan may be off by: in its constraints, relative to their terms, and in cost.
ALLOWED = {np.dtype(np.float64): (1e-9, 1e-6), np.dtype(np.float32): (1e-5, 1e-3)}


class Optimum(NamedTuple):
    cost: float  # NaN if Clarabel found none
    plan: np.ndarray
    seconds: float


def clarabel_optimum(problem: jg.GridLQ, x0: np.ndarray, **options: object) -> Optimum:
    found = reference.clarabel_run(qp := reference.assemble(problem, x0), **options)
    cost = found.obj_val + qp.constant if "Solved" in str(found.status) else np.nan
    return Optimum(cost, np.array(found.x)[: len(qp.g)], found.solve_time)


def in_precision(
    dtype: type, solve: Callable, problem: jg.GridLQ, x0: np.ndarray, **options: object
) -> jg.Solution:
    """What `solve` returns to a user whose data and JAX both have this precision."""
    with jax.enable_x64(dtype == np.float64):
        rounded = jax.tree.map(lambda a: np.asarray(a, dtype), (problem, x0))
        return jax.device_get(solve(*rounded, **options))


def _stacked(qp: reference.QP, *fields: np.ndarray | None) -> np.ndarray:
    """From those for x, u and v."""
    shared = len(qp.g) - np.prod(qp.x_shape) - np.prod(qp.u_shape)
    parts = zip(fields, (qp.x_shape, qp.u_shape, shared), strict=True)
    return np.concatenate([np.zeros(s) if a is None else a for a, s in parts], None, dtype=float)


def _multipliers(qp: reference.QP, solution: jg.Solution) -> np.ndarray:
    box = _stacked(qp, solution.x_multiplier, solution.u_multiplier, solution.v_multiplier)
    others = jax.tree.leaves((solution.du_multiplier, solution.y_multiplier))
    return np.concatenate([box, *others], None, dtype=float)


def errors(
    problem: jg.GridLQ, x0: np.ndarray, solution: jg.Solution, **rates: object
) -> tuple[float, float, float]:
    """The plan's relative infeasibility and lack of stationarity, and its cost, in float64."""
    qp, solution = reference.assemble(problem, x0, **rates), jax.device_get(solution)
    w = _stacked(qp, solution.x, solution.u, solution.v)
    y, rows = _multipliers(qp, solution), qp.G @ w + qp.h
    costate, soft = np.ravel(solution.costate).astype(float), np.isfinite(qp.penalty)
    outside = rows - np.clip(rows, qp.lower, qp.upper)
    # A multiplier must belong to a bound that is reached.
    off = np.where(y == 0, outside, rows - np.where(y > 0, qp.upper, qp.lower))
    plain, priced = soft & (qp.l1 == 0), qp.l1 > 0
    off[plain] -= y[plain] / qp.penalty[plain]
    # Beyond a bound with an L1 penalty, the multiplier may be off in place of the violation.
    slope = np.sign(outside) * qp.l1 + np.where(priced, qp.penalty, 0) * outside
    missed = np.abs(y - slope) / np.where(priced, np.maximum(np.abs(slope), qp.l1), 1)
    size = np.max(abs(qp.C) @ abs(w) + abs(qp.c), initial=1e-300)
    # The price of a limit that gives way is a linear cost like any other.
    linear = abs(qp.g) + abs(qp.G.T) @ np.where(qp.holds(y), 0, qp.l1)
    # Without any cost, the costate is all rounding and has no scale of its own.
    least = 1e-300 if abs(qp.H).sum() + linear.sum() + y.any() else 1
    force = np.max(abs(qp.H) @ abs(w) + linear + abs(qp.C.T) @ abs(costate), initial=least)
    # The terms of a total can add up to far more than any one equation's.
    has_totals = any(part.sum_over for part in reference.outputs_of(problem))
    sums = np.maximum(abs(qp.G) @ abs(w), size) if has_totals else size
    off = np.abs(off / sums)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.abs(y) - qp.l1
        due = np.where(priced & (excess > 0), excess / qp.penalty, 0)
    off[priced] = np.fmin(np.where(outside == 0, np.inf, missed), np.abs(off - due / sums))[priced]
    return (
        max(np.abs(qp.C @ w - qp.c).max() / size, off.max()),
        np.abs(qp.H @ w + qp.g + qp.C.T @ costate + qp.G.T @ y).max() / force,
        qp.value(w) + qp.violation_cost(w, y),
    )


def _gain(problem: jg.GridLQ, x0: np.ndarray, solution: jg.Solution, w: np.ndarray) -> float:
    """What the plan `w` saves by missing hard constraints, at the solution's prices."""
    qp = reference.assemble(problem, x0)
    y, rows = _multipliers(qp, solution), qp.G @ w + qp.h
    outside = np.where(
        np.isfinite(qp.penalty) & ~qp.holds(y), 0, rows - np.clip(rows, qp.lower, qp.upper)
    )
    return np.ravel(solution.costate) @ (qp.C @ w - qp.c) + y @ outside


def _with_more_R(problem: jg.GridLQ, amount: float) -> jg.GridLQ:
    R = np.asarray(problem.cost.R)
    R = R + amount * (np.eye(R.shape[-1]) if R.ndim > 1 else 1)
    return eqx.tree_at(lambda p: p.cost.R, problem, R)


def verdict(problem: jg.GridLQ, x0: np.ndarray, solution: jg.Solution, best: Optimum) -> str:
    """One of solved, unconfirmed, sensitive, unsolved and wrong, as docs/reliability.md has them.

    The problem must have an optimum, so to call it infeasible or unbounded is wrong too.
    """
    if solution.result != jg.RESULTS.successful:
        honest = (jg.RESULTS.stagnated, jg.RESULTS.max_steps_reached, jg.RESULTS.nonfinite)
        return "unsolved" if any(solution.result == result for result in honest) else "wrong"
    *residuals, cost = errors(problem, x0, solution)
    residual, share = ALLOWED[solution.x.dtype]
    allowed = share * max(abs(cost), 1)
    if not max(residuals) <= residual or not abs(solution.cost - cost) <= allowed:
        return "wrong"
    if abs(cost - best.cost) <= allowed:
        return "solved"
    if not cost > best.cost + _gain(problem, x0, solution, best.plan) + allowed:
        return "unconfirmed"
    nearby = clarabel_optimum(_with_more_R(problem, residual), x0)
    return "sensitive" if cost <= nearby.cost else "wrong"
