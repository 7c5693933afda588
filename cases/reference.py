"""Independent references, built cell by cell from the problem's definition."""

import dataclasses
import functools

import clarabel
import jax
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg

SIDES = {"west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}


@dataclasses.dataclass
class QP:
    """Minimise 1/2 w'Hw + g'w + constant subject to C w = c and lower <= G w + h <= upper.

    w is x, u and any v. The rows of G are w, the changes of u if they are limited, and each output.
    """

    H: sp.csc_array
    g: np.ndarray
    constant: float
    C: sp.csc_array
    c: np.ndarray
    G: sp.csr_array
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    penalty: np.ndarray  # infinite for a hard row
    l1: np.ndarray
    x_shape: tuple
    u_shape: tuple
    y_shapes: list
    linear: np.ndarray
    squares: list  # of (M, error, W), each for 1/2 (M w + error)' W (M w + error)

    def split(self, w):
        size = np.prod(self.x_shape)
        return w[:size].reshape(self.x_shape), w[size:][: np.prod(self.u_shape)].reshape(
            self.u_shape
        )

    def outputs(self, w):
        sizes = [np.prod(shape) for shape in self.y_shapes]
        values = np.split((self.G @ w + self.h)[len(self.h) - sum(sizes) :], np.cumsum(sizes))
        return [y.reshape(shape) for y, shape in zip(values, self.y_shapes, strict=False)]

    def holds(self, y):
        return np.abs(y) < (1 - 1e-6) * self.l1

    def violation_cost(self, w, y):
        """A row whose multiplier is below its L1 penalty counts as hard."""
        rows, soft = self.G @ w + self.h, np.isfinite(self.penalty) & ~self.holds(y)
        outside = np.abs(rows - np.clip(rows, self.lower, self.upper))[soft]
        return (self.l1[soft] + self.penalty[soft] * outside / 2) @ outside

    def value(self, w):
        """Term by term, since their sum in H can cancel."""
        errors = [(M @ w + error, W) for M, error, W in self.squares]
        return self.linear @ w + sum(error @ (W @ error) for error, W in errors) / 2


def outputs_of(problem):
    return jax.tree.leaves(problem.outputs, is_leaf=lambda a: hasattr(a, "sum_over"))


def _summed(G, h, axis, first=0):
    """The rows of G w + h, summed along an axis of h from this index on."""
    factors = [sp.eye_array(size) for size in h.shape]
    factors[axis] = sp.csr_array([1.0 * (np.arange(h.shape[axis]) >= first)])
    sums = sp.csr_array(functools.reduce(sp.kron, factors))
    return sums @ G, (sums @ h.ravel()).reshape(*h.shape[:axis], 1, *h.shape[axis + 1 :])


def assemble(problem, x0, horizon=None, u_previous=0, rate_penalty=None):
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
    shared = problem.shared
    k = 0 if shared is None else shared.size or shared.B.shape[-1]
    count = 1 if shared is not None and shared.constant else T
    places = X.size + U.size + np.arange(count * k).reshape(count, 1, 1, k)
    size = X.size + U.size + places.size

    def matrix(entries, rows):
        parts = [np.broadcast_arrays(M, i[..., :, None], j[..., None, :]) for i, j, M in entries]
        values, i, j = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
        # Stored zeros would fill in a peer's factors.
        kept = values != 0
        return sp.csc_array((values[kept], (i[kept], j[kept])), shape=(rows, size))

    Q, S = weight(cost.Q, n, 1), spread(cost.S, n, m)
    if cost.Q_final is not None:
        Q[T] = weight(cost.Q_final, n)[0]
    H = [(X, X, Q), (U, U, weight(cost.R, m)), (X[:-1], U, S), (U, X[:-1], S.swapaxes(-1, -2))]
    if shared is not None and shared.R is not None:
        R = np.asarray(shared.R) * np.eye(k) if np.ndim(shared.R) < 2 else np.asarray(shared.R)
        H.append((places, places, (R + R.T) / 2))
    H = matrix(H, size)

    def from_neighbours(part, prefix, rows, columns):
        """The entries of a part's four blocks, and what the boundary adds through them."""
        later = int(prefix == "E_")
        entries, known, times = [], np.zeros(rows.shape), len(rows)
        for side, (di, dj) in SIDES.items():
            block = getattr(part, prefix + side, None)
            block = spread(block, rows.shape[-1], columns.shape[-1], extra=times - T)
            edge = None if prefix == "B_" else getattr(problem.boundary, side)
            edge = np.zeros(columns.shape[-1]) if edge is None else np.asarray(edge)
            final = edge.ndim == 3 and len(edge) > full
            edge = np.broadcast_to(edge, (full + final, N if di else K, columns.shape[-1]))
            edge = edge[np.minimum(np.arange(times) + later, T if final else T - 1)]
            for i, j in np.ndindex(K, N):
                k = (i + di) % K if problem.periodic[0] else i + di
                l = (j + dj) % N if problem.periodic[1] else j + dj  # noqa: E741
                if 0 <= k < K and 0 <= l < N:
                    entries.append((rows[:, i, j], columns[:times, k, l], block[:, i, j]))
                else:
                    known[:, i, j] += np.einsum(
                        "tab,tb->ta", block[:, i, j], edge[:, j if di else i]
                    )
        return entries, known

    entries, edges = from_neighbours(dynamics, "", X[1:], X)
    entries += from_neighbours(dynamics, "B_", X[1:], U)[0]
    left, outside = from_neighbours(dynamics, "E_", X[1:], X[1:])
    left.append(
        (X[1:], X[1:], spread(np.eye(n) if (E := vars(dynamics).get("E")) is None else E, n, n))
    )
    entries, edges = entries + [(i, j, -M) for i, j, M in left], edges - outside
    entries += [(X[:1], X[:1], -np.eye(n)), (X[1:], X[:-1], spread(dynamics.A, n, n))]
    entries.append((X[1:], U, spread(dynamics.B, n, m)))
    if shared is not None and shared.B is not None:
        entries.append((X[1:], places, spread(shared.B, n, k)))

    def of_shared(name, fill=0.0):
        value = getattr(shared, name, None)
        return np.broadcast_to(fill if value is None else value, (full, k))[:count]

    known = np.concatenate([spread(x0, n)[:1], spread(dynamics.offset, n) + edges])

    target = np.concatenate(
        [spread(cost.x_ref, n, extra=1), spread(cost.u_ref, m), 0 * places], None
    )
    linear = np.concatenate([spread(cost.q, n, extra=1), spread(cost.r, m), of_shared("r")], None)
    eye = sp.eye_array(size, format="csr")
    squares, groups = [(eye, -target, H)], []

    def penalties(full, penalty, l1):
        penalty, l1 = full(penalty, np.inf if l1 is None else 0.0), full(l1, 0.0)
        return np.where(l1 < np.inf, penalty, np.inf), np.where(l1 + penalty < np.inf, l1, 0)

    def add_rows(G, h, low, high, *soft):
        size, extra = h.shape[-1], len(h) - T
        low, high = (
            spread(low, size, fill=-np.inf, extra=extra),
            spread(high, size, fill=np.inf, extra=extra),
        )
        low[:extra], high[:extra] = -np.inf, np.inf
        soft = penalties(lambda a, k: spread(a, size, fill=k, extra=extra), *soft or (None, None))
        groups.append((G, h, low, high, *soft))

    add_rows(
        eye[X.ravel()], 0 * X, bounds.x_min, bounds.x_max, bounds.x_penalty, bounds.x_l1_penalty
    )
    add_rows(eye[U.ravel()], 0 * U, bounds.u_min, bounds.u_max)
    ends = of_shared("v_min", -np.inf), of_shared("v_max", np.inf)
    groups.append((eye[places.ravel()], 0 * places, *ends, np.inf + places, 0 * places))
    V = U - X.size
    change = matrix([(V, U, np.eye(m)), (V[1:], U[:-1], -np.eye(m))], U.size)
    first = np.concatenate([-spread(u_previous, m)[:1], 0 * U[1:]])
    if bounds.du_min is not None or bounds.du_max is not None:
        add_rows(change, first, bounds.du_min, bounds.du_max)
    if rate_penalty is not None:
        squares.append(
            (change, first.ravel(), sp.block_diag(weight(rate_penalty, m).reshape(-1, m, m)))
        )
    y_shapes = []
    for part in outputs_of(problem):
        p, extra = part.C.shape[-2], int(part.D is None and (part.V is None or shared.constant))
        Y = np.arange((T + extra) * K * N * p).reshape(-1, K, N, p)
        terms, h = from_neighbours(part, "", Y, X)
        terms.append((Y, X[: len(Y)], spread(part.C, p, n, extra=extra)))
        G = matrix(terms + ([] if extra else [(Y, U, spread(part.D, p, m))]), Y.size)
        if "rows" in part.sum_over:
            G, h = _summed(G, h, 1)
        if "columns" in part.sum_over:
            G, h = _summed(G, h, 2)
        if part.V is not None:
            V = np.asarray(part.V)[: len(h)] if np.ndim(part.V) == 5 else np.asarray(part.V)
            G = G + matrix([(np.arange(h.size).reshape(h.shape), places, V)], h.size)
        if "time" in part.sum_over:
            (G, h), extra = _summed(G, h, 0, extra), 0

        def on_y(value, fill=0.0, shape=h.shape):
            value = np.asarray(fill if value is None else value, float)
            return np.broadcast_to(value[: shape[0]] if value.ndim == 4 else value, shape).copy()

        low, high = on_y(part.y_min, -np.inf), on_y(part.y_max, np.inf)
        low[:extra], high[:extra] = -np.inf, np.inf
        groups.append((G, h, low, high, *penalties(on_y, part.penalty, part.l1_penalty)))
        W = sp.diags_array(on_y(part.weight).ravel())
        squares.append((G, (h - on_y(part.y_ref)).ravel(), W))
        y_shapes.append(h.shape)

    G, *vectors = zip(*groups, strict=True)
    rows = sp.vstack(G, format="csr"), *(np.concatenate(v, None, dtype=float) for v in vectors)
    H = sp.csc_array(sum(M.T @ W @ M for M, _, W in squares))
    g = linear + sum(M.T @ (W @ error) for M, error, W in squares)
    constant = sum(error @ (W @ error) for _, error, W in squares) / 2
    equations = matrix(entries, X.size), -known.ravel()
    return QP(H, g, constant, *equations, *rows, X.shape, U.shape, y_shapes, linear, squares)


def kkt_solve(problem, x0, horizon=None):
    """x, u, costate and cost, by SciPy's sparse LU."""
    qp = assemble(problem, x0, horizon)
    kkt = sp.block_array([[qp.H, qp.C.T], [qp.C, None]], format="csc")
    w, costate = np.split(spla.spsolve(kkt, np.concatenate([-qp.g, qp.c])), [len(qp.g)])
    return *qp.split(w), costate.reshape(qp.x_shape), qp.value(w)


def clarabel_run(qp, **options):
    """Clarabel's result, with a slack for each soft bound, and one more if it has an L1 penalty."""
    soft, lower, upper = np.flatnonzero(np.isfinite(qp.penalty)), qp.lower - qp.h, qp.upper - qp.h
    priced, eye = np.flatnonzero(qp.l1), sp.eye_array(len(qp.h), format="csr")
    bounded, slacks = sp.hstack([qp.G, -eye[:, soft], eye[:, priced]], "csr"), np.r_[soft, priced]
    pinned = qp.lower == qp.upper
    high, low = np.isfinite(qp.upper) & ~pinned, np.isfinite(qp.lower) & ~pinned
    dynamics = sp.hstack([qp.C, sp.csr_array((len(qp.c), len(slacks)))])
    signed = -sp.eye_array(bounded.shape[1], format="csr")[
        len(qp.g) + np.flatnonzero(qp.l1[slacks])
    ]
    rows = sp.vstack([dynamics, bounded[pinned], bounded[high], -bounded[low], signed])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-14
    settings.tol_feas = 1e-12
    for name, value in options.items():
        setattr(settings, name, value)
    return clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(sp.block_diag([qp.H, sp.diags_array(qp.penalty[slacks])]))),
        np.concatenate([qp.g, qp.l1[slacks]]),
        sp.csc_matrix(rows),
        np.concatenate([qp.c, upper[pinned], upper[high], -lower[low], np.zeros(signed.shape[0])]),
        [
            clarabel.ZeroConeT(int(len(qp.c) + pinned.sum())),
            clarabel.NonnegativeConeT(int(high.sum() + low.sum() + signed.shape[0])),
        ],
        settings,
    ).solve()


def qp_solve(problem, x0, horizon=None, **rates):
    """x, u and cost by Clarabel; None if infeasible."""
    found = clarabel_run(qp := assemble(problem, x0, horizon, **rates))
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


def assert_slopes_match(loss, point, gradient, tolerance=2e-5):
    """Finite differences along a random direction in each array."""
    leaves, structure = jax.tree.flatten(point)
    rng = np.random.default_rng(0)
    for index, (path, slope) in enumerate(jax.tree.leaves_with_path(gradient)):
        direction = rng.normal(size=np.shape(slope))

        def at(step, index=index, direction=direction):
            moved = [a + step * direction if k == index else a for k, a in enumerate(leaves)]
            return loss(*structure.unflatten(moved))[0]

        found, expected = np.sum(slope * direction), (at(1e-6) - at(-1e-6)) / 2e-6
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=str(path))


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)
