"""Timing, and a check of each answer that shares no code with the solvers."""

import dataclasses
import functools
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxgrid as jg
from cases.families import initial_state

TOLERANCE = 1e-9
EXACT = {"rtol": 0.0, "atol": TOLERANCE}
AUTO = jg.Auto(**EXACT)
PAPER = jg.PCG(jg.NestedJacobi(), **EXACT)
OFFSETS = {"west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}


@dataclasses.dataclass
class Timing:
    value: Any
    seconds: float
    compile_seconds: float
    megabytes: float


def megabytes(compiled: jax.stages.Compiled) -> float:
    """A program's arguments, results and scratch space, on one device."""
    used = compiled.memory_analysis()
    return (used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes) / 1e6


def in_turns(*calls: tuple) -> list[Timing]:
    """Time each (function, *arguments): the best of the turns that fit in about 3 s for each.

    Tracing counts as compiling.
    """
    timings, programs = [], []
    for function, *args in calls:
        jax.clear_caches()
        start = time.perf_counter()
        compiled = jax.jit(function).lower(*args).compile()
        timings.append(Timing(None, np.inf, time.perf_counter() - start, megabytes(compiled)))
        programs.append(functools.partial(compiled, *jax.device_put(args)))
    end = time.perf_counter() + 3 * len(calls)
    while time.perf_counter() < end:
        for timing, program in zip(timings, programs, strict=True):
            start = time.perf_counter()
            value = jax.block_until_ready(program())
            timing.seconds = min(timing.seconds, time.perf_counter() - start)
            timing.value = jax.device_get(value)
    return timings


def timed(function: Callable, *args: Any) -> Timing:
    return in_turns((function, *args))[0]


def kkt_residual(problem: jg.GridLQ, x0: jax.Array, solution: jg.Solution) -> float:
    """For a problem with constant matrices, hard bounds and no other term, in NumPy."""
    problem, (K, N), bounds = jax.device_get(problem), problem.grid, problem.bounds
    x, u, costate = solution.x, solution.u, solution.costate

    def times(M: np.ndarray, v: np.ndarray, transposed: bool = False) -> np.ndarray:
        if M.ndim == 0:
            return M * v
        return np.einsum("...ba,...b->...a" if transposed else "...ab,...b->...a", M, v)

    ring = np.pad(x[:-1], [(0, 0), (1, 1), (1, 1), (0, 0)])
    moved, pulled = times(problem.dynamics.B, u), np.zeros((len(x), *ring.shape[1:]))
    for name, (i, j) in ({"A": (0, 0)} | OFFSETS).items():
        if (M := getattr(problem.dynamics, name)) is not None:
            window = np.s_[1 + i : 1 + i + K, 1 + j : 1 + j + N]
            moved += times(M, ring[:, *window])
            pulled[:-1, *window] += times(M, costate[1:], True)
    on_x = times(problem.cost.Q, x) + pulled[:, 1:-1, 1:-1] - costate
    on_u = times(problem.cost.R, u) + times(problem.dynamics.B, costate[1:], True)
    conditions = [x[0] - np.asarray(x0), x[1:] - moved, on_x, on_u]
    for rows, w, y, low, high in [
        (on_x[1:], x[1:], solution.x_multiplier, bounds.x_min, bounds.x_max),
        (on_u, u, solution.u_multiplier, bounds.u_min, bounds.u_max),
    ]:
        if y is not None:
            rows += y[-len(w) :]
            conditions.append(w - np.clip(w + y[-len(w) :], low, high))
    return max(float(np.abs(condition).max()) for condition in conditions)


def solve(problem: jg.GridLQ, solver: jg.Solver = AUTO, *, may_fail: bool = False) -> Timing:
    x0 = initial_state(problem)
    timing = timed(lambda p, x: p.solve(x, solver=solver, u_previous=0, throw=False), problem, x0)
    if solved(timing):
        residual = kkt_residual(problem, x0, timing.value)
        assert residual <= 1.01 * solver.atol, f"claimed success at a residual of {residual}"
    else:
        assert may_fail, timing.value
    print(f"  {problem.grid}, T = {problem.horizon}, {solver}: {timing.seconds:.4f} s", flush=True)
    return timing


def default_solve(problem: jg.GridLQ | jg.GridNLP, x0: jax.Array) -> jg.Solution:
    return problem.solve(x0, u_previous=0, throw=False)


def exact_solve(problem: jg.GridLQ, x0: jax.Array) -> jg.Solution:
    """To the absolute residual that the peers are held to."""
    return problem.solve(x0, solver=AUTO, u_previous=0, throw=False)


def solved(timing: Timing) -> bool:
    return bool(timing.value.result == jg.RESULTS.successful)


def _child(connection: Any, function: Callable, args: tuple) -> None:
    value = function(*args)
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    connection.send((value, peak * 1024 / 1e9))


def isolated(
    function: Callable, *args: Any, limit: float | None = None
) -> tuple[Any, float] | None:
    """Run in a new process: the result and its peak resident GB, or None after `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, function, args))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else None
    finally:
        process.kill()
        process.join()
