"""Judge an answer against Clarabel, on a QP that shares no code with the solvers."""

from typing import NamedTuple

import jax
import numpy as np
import reference

import jaxgrid as jg

# What a `successful` plan may be off by: in its constraints, relative to their terms, and in cost.
ALLOWED = {np.dtype(np.float64): (1e-9, 1e-6), np.dtype(np.float32): (1e-5, 1e-3)}


class Optimum(NamedTuple):
    cost: float  # NaN if Clarabel found none
    slack: float  # how much it may have gained by missing its own constraints
    seconds: float


def clarabel_optimum(problem: jg.GridLQ, x0: np.ndarray, **options: object) -> Optimum:
    found, qp = reference.clarabel_run(problem, x0, **options)
    if "Solved" not in str(found.status):
        return Optimum(np.nan, np.nan, found.solve_time)
    slack = 2 * abs(found.obj_val - found.obj_val_dual)
    return Optimum(found.obj_val + qp.constant, slack, found.solve_time)


def errors(problem: jg.GridLQ, x0: np.ndarray, solution: jg.Solution) -> tuple[float, float, float]:
    """The plan's relative infeasibility and lack of stationarity, and its cost, in float64."""
    qp, solution = reference.assemble(problem, x0), jax.device_get(solution)

    def stacked(on_x: np.ndarray | None, on_u: np.ndarray | None) -> np.ndarray:
        parts = [(on_x, qp.x_shape), (on_u, qp.u_shape)]
        return np.concatenate(
            [np.zeros(s) if a is None else a for a, s in parts], None, dtype=float
        )

    w, y = stacked(solution.x, solution.u), stacked(solution.x_multiplier, solution.u_multiplier)
    costate, soft = np.ravel(solution.costate).astype(float), np.isfinite(qp.penalty)
    outside = w - np.clip(w, qp.lower, qp.upper)
    # A multiplier must belong to a bound that is reached.
    off = np.where(y == 0, outside, w - np.where(y > 0, qp.upper, qp.lower))
    off[soft] -= y[soft] / qp.penalty[soft]
    size = np.max(abs(qp.C) @ abs(w) + abs(qp.c), initial=1e-300)
    force = np.max(abs(qp.H) @ abs(w) + abs(qp.g) + abs(qp.C.T) @ abs(costate), initial=1e-300)
    return (
        max(np.abs(qp.C @ w - qp.c).max(), np.abs(off).max()) / size,
        np.abs(qp.H @ w + qp.g + qp.C.T @ costate + y).max() / force,
        qp.value(w) + 0.5 * qp.penalty[soft] @ outside[soft] ** 2,
    )


def verdict(problem: jg.GridLQ, x0: np.ndarray, solution: jg.Solution, best: Optimum) -> str:
    """One of solved, unsolved and wrong; or unconfirmed, if Clarabel failed or stopped higher.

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
    if cost > best.cost + best.slack + allowed:
        return "wrong"
    return "solved" if cost >= best.cost - best.slack - allowed else "unconfirmed"
