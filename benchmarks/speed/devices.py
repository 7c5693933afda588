"""What a sharded solve sends and stores, read from its compiled program."""

import functools
import math
import os
import re
from unittest import mock

import jax
import jax.numpy as jnp
from jax.sharding import AxisType

import jaxgrid as jg
from benchmarks.tools.measure import AUTO, EXACT, isolated, kkt_residual, megabytes
from benchmarks.tools.report import publish, table
from cases.families import initial_state

SIZE, HORIZON = 120, 20


@functools.cache
def _compiled(shape: tuple[int, int], solver: jg.Solver) -> jax.stages.Compiled:
    problem = jg.models.mass_spring_damper(SIZE, SIZE, HORIZON, key=jax.random.key(0))
    mesh = jax.make_mesh(shape, ("rows", "columns"), (AxisType.Auto,) * 2)
    x0 = jax.device_put(initial_state(problem), jax.NamedSharding(mesh, jax.P("rows", "columns")))
    solve = jax.jit(lambda p, x: p.solve(x, solver=solver, throw=False))
    compiled = solve.lower(problem.shard(mesh), x0).compile()
    assert kkt_residual(problem, x0, jax.device_get(compiled(problem.shard(mesh), x0))) < 1.01e-9
    assert not re.search("all-gather|all-to-all", compiled.as_text())
    return compiled


def _per_step(text: str) -> jax.Array:
    """Halo exchanges, their bytes and reductions in the PCG loop, the innermost with both."""
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    steps = []

    def count(name: str) -> tuple[jax.Array, bool]:
        found, nested = jnp.zeros(3, int), False
        for line in bodies[name].splitlines():
            if sent := re.search(r"= f64\[([\d,]+)\]\S* collective-permute\(", line):
                found += jnp.array([1, 8 * math.prod(map(int, sent[1].split(","))), 0])
            elif " all-reduce(" in line:
                found += jnp.array([0, 0, 1])
            elif loop := re.search(r" while\(.*body=%([\w.-]+)", line):
                inner, deeper = count(loop[1])
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                if not known and inner[0] and inner[2]:
                    nested = True
                    if not deeper:
                        steps.append(inner)
                else:
                    # XLA gives no count for a sweep backwards in time.
                    trips = int(known[1]) if known else HORIZON
                    found, nested = found + trips * inner, nested or deeper
        return found, nested

    for name in bodies:
        count(name)
    return steps[0]


def _measure() -> tuple[list, list]:
    traffic = []
    for method in (jg.Feedback, jg.TimeLine):
        counts = _per_step(_compiled((2, 2), jg.PCG(method(), **EXACT)).as_text())
        traffic.append([f"`{method.__name__}`", *counts.tolist()])
    memory = []
    for shape in [(1, 1), (1, 2), (2, 2)]:
        sizes = [megabytes(_compiled(shape, s)) for s in (jg.PCG(jg.Feedback(), **EXACT), AUTO)]
        memory.append([f"{shape[0]}x{shape[1]}", *sizes])
    return traffic, memory


def devices() -> None:
    # The device count is fixed when JAX starts, so this takes a process of its own.
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"):
        traffic, memory = isolated(_measure)[0]
    publish(
        "devices",
        table(
            ["Method, on 2x2 devices", "Halo exchanges", "Bytes sent", "Scalar reductions"], traffic
        ),
        table(["Mesh", "MB per device, `Feedback`", "`Auto`"], memory),
    )
