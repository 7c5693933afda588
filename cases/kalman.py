"""The Kalman filter and the Rauch-Tung-Striebel smoother, on the whole grid's dense covariance."""

import types

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from cases import reference


def transitions(problem):
    """Sparse A and B, c, and sparse E, of E x[t+1] = A x + B u + c at each time."""
    qp = reference.assemble(problem, 0)
    n, m, first = np.prod(qp.x_shape[1:]), np.prod(qp.u_shape[1:]), np.prod(qp.x_shape)
    rows = [np.s_[(t + 1) * n : (t + 2) * n] for t in range(problem.horizon)]
    C = qp.C.tocsr()
    return [
        (
            C[at, t * n : (t + 1) * n],
            C[at, first + t * m : first + (t + 1) * m],
            -qp.c[at],
            -C[at, at],
        )
        for t, at in enumerate(rows)
    ]


class Filter:
    """With drift, its state is all of x and then all of the disturbance."""

    def __init__(self, estimator, prior=0.0):
        self.estimator, self.drifts = estimator, estimator.drift_cov is not None
        self.p, self.n = estimator.C.shape[-2:]
        self.shape = (*estimator.problem.grid, self.n)
        x, P = np.broadcast_to(prior, self.shape).ravel(), self.whole("prior_cov", self.n, 0)
        self.x = np.concatenate([x, 0 * x][: 1 + self.drifts], dtype=float)
        D = P if estimator.disturbance_cov is None else self.whole("disturbance_cov", self.n, 0)
        self.P = sp.block_diag([P, D][: 1 + self.drifts]).toarray()

    def whole(self, name, rows, t):
        M = np.asarray(getattr(self.estimator, name), float)
        M = M * np.eye(rows) if M.ndim < 2 else M[t % len(M)] if M.ndim == 5 else M
        M = np.broadcast_to(M, (*self.shape[:2], *M.shape[-2:])).reshape(-1, *M.shape[-2:])
        M = M if name == "C" else (M + M.swapaxes(1, 2)) / 2
        return sp.bsr_array((M, np.arange(len(M)), np.arange(len(M) + 1))).tocsr()

    def predict(self, transition, u, t=0):
        (A, B, c, E), W = transition, self.whole("process_cov", self.n, t)
        known = B @ np.ravel(u) + c
        if self.drifts:
            one = sp.eye_array(len(c))
            A, known = sp.block_array([[A, one], [None, one]], format="csr"), np.r_[known, 0 * c]
            W = sp.block_diag([W, self.whole("drift_cov", self.n, t)])
        W = W.tocoo()
        self.x, self.P = A @ self.x + known, A @ (A @ self.P).T
        self.P[W.row, W.col] += W.data
        if self.estimator.problem.dynamics._is_implicit:
            F = np.linalg.inv(sp.block_diag([E, sp.eye_array(len(c))][: 1 + self.drifts]).toarray())
            self.x, self.P, A = F @ self.x, F @ self.P @ F.T, F @ A
        return A

    def read(self, y, t=0):
        seen = np.flatnonzero(~np.isnan(np.ravel(y)))
        C, V = self.whole("C", self.p, t)[seen], self.whole("sensor_cov", self.p, t)[seen][:, seen]
        C.resize(len(seen), len(self.x))
        spread = C @ self.P
        root = np.linalg.cholesky(C @ spread.T + V.toarray())
        both = np.c_[spread, np.ravel(y)[seen] - C @ self.x]
        both = scipy.linalg.solve_triangular(root, both, lower=True, check_finite=False)
        gain = np.ascontiguousarray(both[:, :-1])
        self.x, self.P = self.x + both[:, -1] @ gain, self.P - gain.T @ gain
        return self.parts(self.x)

    def parts(self, x):
        """The state, and the disturbance if there is one."""
        return x.reshape(-1, *self.shape)


def smooth(estimator, y, u, prior=0.0):
    """The states over time, and the disturbances if there are any."""
    kalman, past = Filter(estimator, prior), []
    kalman.read(y[0])
    for t, transition in enumerate(transitions(estimator.problem)):
        x, P = kalman.x, kalman.P
        A = kalman.predict(transition, u[t], t)
        past.append((x, np.linalg.solve(kalman.P, A @ P).T, kalman.x))
        kalman.read(y[t + 1], t + 1)
    found = [kalman.x]
    for x, gain, predicted in reversed(past):
        found.append(x + gain @ (found[-1] - predicted))
    return np.stack(list(map(kalman.parts, reversed(found))), 1)


def record(estimator, x0, steps, seed, load=0.0):
    """States, readings and random inputs of the estimator's own model, with its scalar noises.

    A cell whose C is zero reads NaN.
    """
    problem, rng, C = estimator.problem, np.random.default_rng(seed), np.asarray(estimator.C)
    u, x = rng.normal(size=(steps, *problem.grid, problem._sizes[1])), [np.asarray(x0)]
    for t in range(steps):
        noise = float(estimator.process_cov) ** 0.5 * rng.normal(size=x[0].shape)
        x.append(np.asarray(problem.step(x[-1], u[t])) + noise + load)
    y = np.einsum("...pn,t...n->t...p", C, x := np.array(x))
    y += float(estimator.sensor_cov) ** 0.5 * rng.normal(size=y.shape)
    return x, np.where(C.any(-1), y, np.nan), u


def sparse_sensors(size, n=1, spacing=3):
    """C for a sensor of the first state in the middle of each patch."""
    C = np.zeros((size, size, 1, n))
    C[spacing // 2 :: spacing, spacing // 2 :: spacing, 0, 0] = 1
    return C


class Joint:
    """All of a record's states and finite readings as one Gaussian, for a model without drift."""

    def __init__(self, estimator, y, u, prior=0.0):
        start, steps = Filter(estimator, prior), transitions(estimator.problem)
        size, self.shape = len(start.x), (len(y), *start.shape)
        # Each state is its mean, plus `response` times the first state's error and every noise.
        means, rows = [start.x], [np.eye(size, size * len(y))]
        for t, (A, B, c, E) in enumerate(steps):
            means.append(np.linalg.solve(E.toarray(), A @ means[-1] + B @ np.ravel(u[t]) + c))
            noise = np.eye(size, size * len(y), size * (t + 1))
            rows.append(np.linalg.solve(E.toarray(), A @ rows[-1] + noise))
        self.mean, self.response = np.concatenate(means), np.concatenate(rows)
        self.seen = np.flatnonzero(~np.isnan(np.ravel(y)))
        self.C = self._over_time(start, "C", start.p, len(y))[self.seen]
        self.surprise, self.gain = (
            np.ravel(y)[self.seen] - self.C @ self.mean,
            self.C @ self.response,
        )

    @staticmethod
    def _over_time(start, name, rows, count):
        return sp.block_diag([start.whole(name, rows, t) for t in range(count)], "csr")

    def _covariances(self, estimator):
        """Of all that `response` takes, and of the readings."""
        start, count = Filter(estimator), self.shape[0]
        W = sp.block_diag([start.P, self._over_time(start, "process_cov", start.n, count - 1)])
        V = self._over_time(start, "sensor_cov", start.p, count)[self.seen][:, self.seen]
        return W, self.gain @ (W @ self.gain.T) + V.toarray()

    def posterior(self, estimator):
        """The states' mean, and their covariance as one matrix."""
        W, S = self._covariances(estimator)
        cross, P = self.gain @ (W @ self.response.T), self.response @ (W @ self.response.T)
        K = np.linalg.solve(S, cross).T
        return (self.mean + K @ self.surprise).reshape(self.shape), P - K @ cross

    def log_likelihood(self, estimator):
        root = np.linalg.cholesky(self._covariances(estimator)[1])
        white = scipy.linalg.solve_triangular(root, self.surprise, lower=True)
        return -0.5 * white @ white - np.log(np.diag(root)).sum()


def most_likely_noise(estimator, y, u, covariances, start):
    """`covariances` makes the two from a vector of free numbers."""
    joint = Joint(estimator, y, u)

    def cost(free):
        noise = dict(zip(("process_cov", "sensor_cov"), covariances(free), strict=True))
        return -joint.log_likelihood(types.SimpleNamespace(**vars(estimator) | noise))

    return covariances(scipy.optimize.minimize(cost, start, method="BFGS", tol=1e-3).x)
