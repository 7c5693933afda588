"""Other solvers, each at its best settings. Assembling their matrices is never timed."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg
from benchmarks.tools.measure import TOLERANCE


class Schur:
    """The paper's system Delta delta = b, assembled, for a problem with diagonal Q and R."""

    def __init__(self, problem: jg.GridLQ, x0: jax.Array):
        self.qp = qp = problem.to_qp(x0)
        assert qp.P.nnz == qp.P.shape[0]
        self.Delta = (qp.A @ sp.diags(1 / qp.P.diagonal()) @ qp.A.T).tocsc()
        self.Delta.sort_indices()
        self.b = -qp.u

    def residual(self, delta: np.ndarray) -> float:
        return float(np.abs(self.Delta @ delta - self.b).max())

    def inputs(self, delta: np.ndarray) -> np.ndarray:
        return self.qp.unpack(-(self.qp.A.T @ delta) / self.qp.P.diagonal())[1]

    def refined(self, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        delta = solve(self.b)
        for _ in range(3):
            if self.residual(delta) <= TOLERANCE:
                break
            delta += solve(self.b - self.Delta @ delta)
        return delta


def _direct(system: Schur, factorise: Callable[[], Callable]) -> dict[str, Any]:
    start = time.perf_counter()
    solve = factorise()
    middle = time.perf_counter()
    delta = system.refined(solve)
    end = time.perf_counter()
    return {"seconds": end - start, "again": end - middle, "delta": delta}


def cholmod(system: Schur, ordering: str) -> dict[str, Any]:
    from sksparse.cholmod import cholesky

    return _direct(system, lambda: cholesky(system.Delta, ordering_method=ordering, use_long=False))


def pardiso(system: Schur) -> dict[str, Any]:
    from pypardiso import PyPardisoSolver

    solver, upper = PyPardisoSolver(mtype=2), sp.triu(system.Delta, format="csr")
    # Our own settings; parallel nested dissection; no refinement unless the residual asks for it.
    for index, value in [(1, 1), (2, 3), (8, 0)]:
        solver.set_iparm(index, value)

    def factorise() -> Callable:
        solver.factorize(upper)
        return lambda b: solver.solve(upper, b)

    try:
        return _direct(system, factorise)
    finally:
        solver.free_memory(everything=True)


def diagonal_cg(system: Schur) -> dict[str, Any]:
    """SciPy stops on the 2-norm, so it is timed for just the steps that the max-norm needs."""
    Delta, M = system.Delta.tocsr(), sp.diags(1 / system.Delta.diagonal())
    residuals = []
    spla.cg(Delta, system.b, rtol=0, atol=TOLERANCE, M=M, maxiter=3000,
            callback=lambda delta: residuals.append(system.residual(delta)))  # fmt: skip
    steps = 1 + int(np.argmax(np.array(residuals) <= TOLERANCE))
    start = time.perf_counter()
    delta = spla.cg(Delta, system.b, rtol=0, atol=0, M=M, maxiter=steps)[0]
    return {"seconds": time.perf_counter() - start, "delta": delta}


def dense_matrices(problem: jg.GridLQ, x0: jax.Array) -> tuple[np.ndarray, ...]:
    """The whole grid's A, B, Q and R, if they are constant and the weights diagonal."""
    qp = problem.to_qp(x0, u_previous=0)
    T, states, inputs = problem.horizon, x0.size, int(np.prod(qp.u_shape[1:]))
    step, weights, first = qp.A[states : 2 * states], qp.P.diagonal(), (T + 1) * states
    A, B = step[:, :states].toarray(), step[:, first : first + inputs].toarray()
    return A, B, np.diag(weights[:states]), np.diag(weights[first : first + inputs])


def dense_riccati(problem: jg.GridLQ, x0: jax.Array) -> tuple[Callable, tuple]:
    """The textbook recursion on the whole grid's matrices: a function, and its arguments."""
    T = problem.horizon

    def solve(A: jax.Array, B: jax.Array, Q: jax.Array, R: jax.Array, x0: jax.Array) -> jax.Array:
        def backward(P: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            PA, PB = P @ A, P @ B
            cross = PB.T @ A
            gain = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(R + B.T @ PB), cross)
            return Q + A.T @ PA - cross.T @ gain, gain

        def forward(x: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
            u = -gain @ x
            return A @ x + B @ u, u

        gains = jax.lax.scan(backward, Q, length=T, reverse=True)[1]
        return jax.lax.scan(forward, x0.ravel(), gains)[1].reshape(T, *problem.grid, -1)

    return solve, tuple(map(jnp.asarray, (*dense_matrices(problem, x0), x0)))


def osqp_solver(qp: jg.QP, tolerance: float) -> Any:
    import osqp

    solver = osqp.OSQP()
    options = {"eps_abs": tolerance, "eps_rel": 0, "check_termination": 5, "max_iter": 100_000}
    solver.setup(qp.P, qp.q, qp.A, qp.l, qp.u, verbose=False, **options)
    return solver


def osqp(qp: jg.QP, tolerance: float) -> np.ndarray:
    return osqp_solver(qp, tolerance).solve(raise_error=True).x


def piqp(qp: jg.QP, tolerance: float) -> np.ndarray:
    """With the bounds on single variables as a box, which it handles apart from the rest."""
    import piqp

    rows = int(np.prod(qp.x_shape))
    low, high = np.full(len(qp.q), -np.inf), np.full(len(qp.q), np.inf)
    limits, least, most = qp.A[rows:].tocsr(), qp.l[rows:], qp.u[rows:]
    box = (np.diff(limits.indptr) == 1) & (np.ravel(limits.sum(1)) == 1)
    np.maximum.at(low, limits[box].indices, least[box])
    np.minimum.at(high, limits[box].indices, most[box])
    others = {} if box.all() else {"G": limits[~box].tocsc(), "h_l": least[~box], "h_u": most[~box]}
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = 0
    solver.setup(P=qp.P, c=qp.q, A=qp.A[:rows], b=qp.u[:rows], x_l=low, x_u=high, **others)
    solver.solve()
    return solver.result.x


def clarabel(qp: jg.QP, tolerance: float) -> np.ndarray:
    import clarabel

    rows = int(np.prod(qp.x_shape))
    box, low, high = qp.A[rows:], qp.l[rows:], qp.u[rows:]
    A = sp.vstack([qp.A[:rows], box[np.isfinite(high)], -box[np.isfinite(low)]], format="csc")
    b = np.concatenate([qp.u[:rows], high[np.isfinite(high)], -low[np.isfinite(low)]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "faer"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    cones = [clarabel.ZeroConeT(rows), clarabel.NonnegativeConeT(len(b) - rows)]
    return np.array(clarabel.DefaultSolver(qp.P, qp.q, A, b, cones, settings).solve().x)
