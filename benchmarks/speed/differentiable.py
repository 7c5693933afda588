"""The differentiable solvers that a user might pick instead, from tiny grids up."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import jaxgrid as jg
from benchmarks.tools.measure import in_turns
from benchmarks.tools.peers import dense_matrices
from benchmarks.tools.report import DOCS, publish, table
from benchmarks.tools.workloads import INPUTS, lattice
from cases.families import initial_state

SIZES, HORIZON = (3, 6, 12, 20), 20

# The inputs as a function of x0 and of the problem's arrays, and those arrays.
Solve = tuple[Callable, object]


def _jaxgrid(problem: jg.GridLQ, x0: jax.Array) -> Solve:
    return lambda x0, problem: problem.solve(x0).u, problem


def _moreau(problem: jg.GridLQ, x0: jax.Array, method: str) -> Solve:
    import moreau
    from moreau.jax import Solver

    qp = problem.to_qp(x0)
    rows = int(np.prod(qp.x_shape))
    P = sp.csr_matrix(qp.P + sp.triu(qp.P, 1).T)
    A = sp.vstack([qp.A, -qp.A[rows:]], format="csr")
    b = np.concatenate([qp.u, -qp.l[rows:]])
    cones = moreau.Cones(num_zero_cones=rows, num_nonneg_cones=len(b) - rows)
    settings = moreau.Settings(ipm_settings=moreau.IPMSettings(direct_solve_method=method))
    solver = Solver(len(qp.q), len(b), P.indptr, P.indices, A.indptr, A.indices, cones, settings)

    def solve(x0: jax.Array, data: tuple) -> jax.Array:
        start = jnp.asarray(b).at[: x0.size].set(-x0.ravel())
        return solver.solve(*data, start).x[rows:].reshape(qp.u_shape)

    return solve, (P.data, A.data, qp.q)


def _diffilqrax(problem: jg.GridLQ, x0: jax.Array) -> Solve:
    from diffilqrax.diff_lqr import dlqr
    from diffilqrax.typs import LQR, LQRParams, ModelDims

    def solve(x0: jax.Array, matrices: tuple) -> jax.Array:
        (n, m), T = matrices[1].shape, problem.horizon
        A, B, Q, R = (jnp.broadcast_to(M, (T, *M.shape)) for M in matrices)
        zeros = {"a": (T, n), "q": (T, n), "r": (T, m), "S": (T, n, m), "qf": (n,)}
        lqr = LQR(A=A, B=B, Q=Q, R=R, Qf=Q[0], **{k: jnp.zeros(s) for k, s in zeros.items()})
        plan = dlqr(ModelDims(n, m, T, 1.0), LQRParams(x0.ravel(), lqr), jnp.zeros((T + 1, n + m)))
        return plan[:-1, n:].reshape(T, *problem.grid, -1)

    return solve, dense_matrices(problem, x0)


def _race(problem: jg.GridLQ, peers: list[Callable], gradient: bool) -> list[float]:
    """Our seconds, those of the peer's best variant, and how far apart the answers are."""
    x0 = initial_state(problem)

    def call(build: Callable) -> tuple:
        solve, data = build(problem, x0)
        both = jax.value_and_grad(lambda *inputs: jnp.sum(solve(*inputs) ** 2), (0, 1))
        return both if gradient else solve, x0, data

    ours, *others = in_turns(*map(call, [_jaxgrid, *peers]))
    theirs = min(others, key=lambda timing: timing.seconds)
    a, b = (timing.value[1][0] if gradient else timing.value for timing in (ours, theirs))
    apart = float(np.linalg.norm(a - b) / np.linalg.norm(a))
    assert apart < 0.1, apart
    return [ours.seconds, theirs.seconds, apart]


def differentiable_peers() -> None:
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3.4), layout="constrained")
    rows = {}
    for ax, peer, bounds in zip(axes, ("Moreau", "diffilqrax"), (INPUTS, None), strict=True):
        for gradient, work, style in [(False, "value", "o-"), (True, "with gradient", "s--")]:
            found = []
            for size in SIZES:
                # Its single-threaded factorisations are tried too on small grids.
                methods = ["faer-nt", "faer-1t", "qdldl"][: 3 if size <= 6 else 1]
                variants = [functools.partial(_moreau, method=method) for method in methods]
                problem = lattice(size, HORIZON).replace(bounds=bounds)
                found.append(_race(problem, variants if bounds else [_diffilqrax], gradient))
                ours, theirs, apart = found[-1]
                row = rows.setdefault((peer, f"{size}x{size}"), [])
                row += [1e3 * ours, 1e3 * theirs, theirs / ours, f"{apart:.0e}"]
                print(peer, size, row, flush=True)
            for column, name, colour in [(0, "jaxgrid", "C0"), (1, peer, "C1")]:
                seconds = np.array(found)[:, column]
                ax.loglog(SIZES, seconds, style, color=colour, label=f"{name}, {work}")
        ax.set(title="with input bounds" if bounds else "without bounds", xlabel="rows and columns")
        ax.set_xticks(SIZES, map(str, SIZES))
        ax.set_xticks([], minor=True)
        ax.legend(frameon=False, fontsize="small")
    axes[0].set_ylabel("seconds")
    figure.savefig(DOCS / "images" / "differentiable.png", dpi=110)
    beside = ["Peer (ms)", "Speed-up", "Difference"]
    header = ["Peer", "Grid", "Value (ms)", *beside, "With gradient (ms)", *beside]
    publish("differentiable", table(header, [[*key, *row] for key, row in rows.items()]))
