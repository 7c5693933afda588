"""Independent references, built cell by cell from the problem's definition."""

import dataclasses

import clarabel
import jax
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg

SIDES = {"west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}


@dataclasses.dataclass
class QP:
    """Minimise 1/2 w'Hw + g'w + constant subject to C w = c and lower <= w <= upper."""

    H: sp.csc_array
    g: np.ndarray
    constant: float
    C: sp.csc_array
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    penalty: np.ndarray
    x_shape: tuple
    u_shape: tuple

    def split(self, w):
        size = np.prod(self.x_shape)
        return w[:size].reshape(self.x_shape), w[size:].reshape(self.u_shape)

    def value(self, w):
        return 0.5 * w @ (self.H @ w) + self.g @ w + self.constant


def assemble(problem, x0, horizon=None):
    (K, N), full = problem.grid, problem.horizon
    T = horizon or full
    n, m = problem.dynamics.B.shape[-2:]
    dynamics, cost, bounds = problem.dynamics, problem.cost, problem.bounds

    def spread(value, *item, fill=0.0, extra=0):
        value = np.asarray(fill if value is None else value, float)
        return np.broadcast_to(value, (full + extra, K, N, *item))[: T + extra].copy()

    def weight(value, size, extra=0):
        value = np.asarray(value, float)
        M = spread(value * np.eye(size) if value.ndim < 2 else value, size, size, extra=extra)
        return (M + M.swapaxes(-1, -2)) / 2

    X = np.arange((T + 1) * K * N * n).reshape(T + 1, K, N, n)
    U = X.size + np.arange(T * K * N * m).reshape(T, K, N, m)

    def matrix(entries, rows):
        parts = [np.broadcast_arrays(M, i[..., :, None], j[..., None, :]) for i, j, M in entries]
        values, i, j = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
        # Stored zeros would fill in a peer's factors.
        kept = values != 0
        return sp.csc_array((values[kept], (i[kept], j[kept])), shape=(rows, X.size + U.size))

    Q, S = weight(cost.Q, n, 1), spread(cost.S, n, m)
    if cost.Q_final is not None:
        Q[T] = weight(cost.Q_final, n)[0]
    H = [(X, X, Q), (U, U, weight(cost.R, m)), (X[:-1], U, S), (U, X[:-1], S.swapaxes(-1, -2))]
    H = matrix(H, X.size + U.size)

    entries = [(X, X, -np.eye(n)), (X[1:], X[:-1], spread(dynamics.A, n, n))]
    entries.append((X[1:], U, spread(dynamics.B, n, m)))
    known = np.concatenate([spread(x0, n)[:1], spread(dynamics.offset, n)])
    for side, (di, dj) in SIDES.items():
        block, edge = spread(getattr(dynamics, side), n, n), getattr(problem.boundary, side)
        edge = np.broadcast_to(0.0 if edge is None else edge, (full, N if di else K, n))[:T]
        for i, j in np.ndindex(K, N):
            if 0 <= i + di < K and 0 <= j + dj < N:
                entries.append((X[1:, i, j], X[:-1, i + di, j + dj], block[:, i, j]))
            else:
                known[1:, i, j] += np.einsum("tab,tb->ta", block[:, i, j], edge[:, j if di else i])

    def stack(on_x, on_u, fill=0.0, free_start=False):
        on_x = spread(on_x, n, fill=fill, extra=1)
        if free_start:
            on_x[0] = fill
        return np.concatenate([on_x.ravel(), spread(on_u, m, fill=fill).ravel()])

    target = stack(cost.x_ref, cost.u_ref)
    return QP(
        H=H,
        g=stack(cost.q, cost.r) - H @ target,
        constant=0.5 * target @ (H @ target),
        C=matrix(entries, X.size),
        c=-known.ravel(),
        lower=stack(bounds.x_min, bounds.u_min, -np.inf, True),
        upper=stack(bounds.x_max, bounds.u_max, np.inf, True),
        penalty=stack(bounds.x_penalty, None, np.inf),
        x_shape=X.shape,
        u_shape=U.shape,
    )


def kkt_solve(problem, x0, horizon=None):
    """x, u, costate and cost, by SciPy's sparse LU."""
    qp = assemble(problem, x0, horizon)
    kkt = sp.block_array([[qp.H, qp.C.T], [qp.C, None]], format="csc")
    w, costate = np.split(spla.spsolve(kkt, np.concatenate([-qp.g, qp.c])), [len(qp.g)])
    return *qp.split(w), costate.reshape(qp.x_shape), qp.value(w)


def clarabel_run(problem, x0, horizon=None, **options):
    """Clarabel's result, with a slack for each soft bound, and the QP."""
    qp = assemble(problem, x0, horizon)
    size, soft = len(qp.g), np.flatnonzero(np.isfinite(qp.penalty))
    eye = sp.eye_array(size, format="csr")
    bounded = sp.hstack([eye, -eye[:, soft]], format="csr")
    pinned = qp.lower == qp.upper
    high, low = np.isfinite(qp.upper) & ~pinned, np.isfinite(qp.lower) & ~pinned
    dynamics = sp.hstack([qp.C, sp.csr_array((len(qp.c), len(soft)))])
    rows = sp.vstack([dynamics, bounded[pinned], bounded[high], -bounded[low]])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-14
    settings.tol_feas = 1e-12
    for name, value in options.items():
        setattr(settings, name, value)
    found = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(sp.block_diag([qp.H, sp.diags_array(qp.penalty[soft])]))),
        np.concatenate([qp.g, np.zeros(len(soft))]),
        sp.csc_matrix(rows),
        np.concatenate([qp.c, qp.upper[pinned], qp.upper[high], -qp.lower[low]]),
        [
            clarabel.ZeroConeT(int(len(qp.c) + pinned.sum())),
            clarabel.NonnegativeConeT(int(high.sum() + low.sum())),
        ],
        settings,
    ).solve()
    return found, qp


def qp_solve(problem, x0, horizon=None):
    """x, u and cost by Clarabel; None if infeasible."""
    found, qp = clarabel_run(problem, x0, horizon)
    if "Infeasible" in str(found.status):
        return None
    assert "Solved" in str(found.status)
    return *qp.split(np.array(found.x)[: len(qp.g)]), found.obj_val + qp.constant


def random_problem(seed, K=3, N=4, T=5, n=2, m=1, *, varying=True, coupling=0.15, **extra):
    """A problem that uses every field, and an initial state."""
    rng = np.random.default_rng(seed)
    stage, state = ((T, K, N), (T + 1, K, N)) if varying else ((K, N), (K, N))

    def draw(*shape, scale=1.0):
        return scale * rng.standard_normal(shape)

    def definite(lead, size):
        root = draw(*lead, size, size, scale=size**-0.5)
        return root @ root.swapaxes(-1, -2) + np.eye(size)

    dynamics = jg.Dynamics(
        draw(*stage, n, n, scale=0.6 / n**0.5),
        draw(*stage, n, m),
        offset=draw(*stage, n, scale=0.3),
        **{side: draw(*stage, n, n, scale=coupling / n**0.5) for side in SIDES},
    )
    cost = jg.Cost(
        definite(state, n),
        definite(stage, m),
        S=rng.uniform(-0.8, 0.8, (*stage, n, m)) / (n * m) ** 0.5,
        q=draw(*state, n),
        r=draw(*stage, m),
        x_ref=draw(*state, n),
        u_ref=draw(*stage, m),
        Q_final=definite((K, N), n),
    )
    boundary = jg.Boundary(north=draw(T, N, n), south=draw(N, n), west=draw(T, K, n), east=draw(n))
    problem = jg.GridLQ(dynamics, cost, grid=(K, N), horizon=T, boundary=boundary, **extra)
    return problem, draw(K, N, n)


def assert_optimal(solution, problem, x0, horizon=None, tolerance=1e-8):
    assert solution.result == jg.RESULTS.successful
    *fields, cost = kkt_solve(problem, x0, horizon)
    for got, expected in zip((solution.x, solution.u, solution.costate), fields, strict=True):
        allowed = tolerance * np.abs(expected).max()
        np.testing.assert_allclose(got[: len(expected)], expected, rtol=0, atol=allowed)
        assert not np.any(got[len(expected) :])
    np.testing.assert_allclose(solution.cost, cost, rtol=tolerance)


def plain_problem(seed=0, K=3, N=4, T=5, n=2, m=1, **extra):
    """A problem with no term but A, B, the neighbours, Q and R, so that x0 = 0 has cost zero."""
    full, x0 = random_problem(seed, K, N, T, n, m, varying=False)
    blocks = {name: getattr(full.dynamics, name) for name in ("A", "B", *SIDES)}
    cost = jg.Cost(full.cost.Q, full.cost.R)
    return jg.GridLQ(jg.Dynamics(**blocks), cost, grid=(K, N), horizon=T, **extra), x0


def assert_trees_close(got, expected, tolerance):
    """Each leaf matches, relative to its own largest entry."""
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b) and np.all(np.isfinite(a)), path
        allowed = tolerance * np.abs(b).max()
        np.testing.assert_allclose(a, b, rtol=0, atol=allowed, err_msg=str(path))


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)
