"""Nonlinear problems: speed against IPOPT, and at size."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrid as jg
from benchmarks.tools.measure import default_solve, in_turns, isolated, timed
from benchmarks.tools.report import measures, publish, table
from cases import textbook
from cases.nonlinear import FAMILIES, Ipopt, draw

# The solver was developed on smaller seeds.
FIRST_SEED = 1000


def _parts(problem: jg.GridNLP, function: object) -> tuple:
    """For `timed`, which takes only arrays."""
    return lambda data, x0: function(problem.replace(cell_data=data), x0), problem.cell_data


def nonlinear_peer() -> None:
    rows = []
    # From within 0.5 rad, the motors saturate but can catch most of the pendulums.
    for reach in (0.5, 1.0):
        problem, x0 = draw("pendulums", (16, 16), 20, FIRST_SEED)
        ours = timed(*_parts(problem, default_solve), reach * x0)
        ipopt = Ipopt(FAMILIES["pendulums"], problem, 1e-8)
        theirs, plan = ipopt(problem, reach * x0), ours.value
        assert plan.result == jg.RESULTS.successful and theirs.solved
        assert max(ipopt.errors(problem, reach * x0, plan)) < 1e-8
        figures = [ours.seconds, plan.iterations, ours.compile_seconds]
        figures += [theirs.seconds, theirs.iterations, theirs.seconds / ours.seconds]
        rows.append([f"{reach:g} rad", *figures, f"{plan.cost / theirs.cost:.4f}"])
        print(rows[-1], flush=True)
    header = ["Starts within", "Seconds", "Newton steps", "Compile (s)", "IPOPT (s)", "Its steps"]
    publish("nonlinear peer", table([*header, "Speed-up", "Cost over IPOPT's"], rows))


def long_horizons() -> None:
    rows = []
    for T in (100, 400):
        kind = textbook.spring(T)
        problem, x0 = textbook.draw(kind, FIRST_SEED)
        ours = timed(*_parts(problem, default_solve), x0)
        ipopt = Ipopt(kind.family, problem, 1e-8)
        theirs = min((ipopt(problem, x0) for _ in range(5)), key=lambda run: run.seconds)
        plan, times = ours.value, [1e3 * ours.seconds, 1e3 * theirs.seconds]
        assert plan.result == jg.RESULTS.successful and theirs.solved
        np.testing.assert_allclose(plan.cost, theirs.cost, rtol=1e-5)
        rows.append([T, *times, plan.iterations, theirs.iterations, ours.compile_seconds])
    header = ["Horizon", "Milliseconds", "IPOPT (ms)", "Newton steps", "IPOPT's", "Compile (s)"]
    publish("long horizons", table(header, rows))


def _outbreaks(size: int) -> tuple[jg.GridNLP, np.ndarray]:
    seeded = np.random.default_rng(0).random((size, size)) < 0.02
    problem = jg.models.epidemic(size, size, 30, key=jax.random.key(0))
    return problem, np.stack([0.3 * seeded, 0 * seeded], -1)


def _solve_largest() -> None:
    problem, x0 = _outbreaks(100)
    problem.solve(x0).x.block_until_ready()


def _gradient(problem: jg.GridNLP, x0: jax.Array) -> tuple:
    def effort(data: dict, x0: jax.Array) -> jax.Array:
        return jnp.sum(default_solve(problem.replace(cell_data=data), x0).u ** 2)

    return jax.value_and_grad(effort, (0, 1))(problem.cell_data, x0)


def nonlinear_size() -> None:
    problem, x0 = _outbreaks(100)
    value, both = in_turns(*((*_parts(problem, f), x0) for f in (default_solve, _gradient)))
    assert value.value.result == jg.RESULTS.successful
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both.value))
    rows = [
        (f"A solve, of {value.value.iterations} Newton steps", value.seconds, " s"),
        ("Its compilation under `jit`", value.compile_seconds, " s"),
        ("A process that solves it outside `jit`", isolated(_solve_largest)[1], " GB"),
        ("Value and gradient, in solves", both.seconds / value.seconds, "x"),
        ("Their compilation", both.compile_seconds, " s"),
    ]
    publish("nonlinear size", measures(rows))
