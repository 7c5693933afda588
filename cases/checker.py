"""Judge a plan or an estimate of `edge_problems`, and its gradient, in NumPy and SciPy alone.

It works in float64, in units in which every cell has size 1. So a small cell has to be as right as
a large one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

OFFSETS = {"A": (0, 0), "west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}


class Allowed(NamedTuple):
    residual: float  # of each cell's conditions, over that cell's terms
    error: float  # in a plan or a gradient, over its size
    margin: float  # a bound this close to changing between held and free leaves no derivative


ALLOWED = {np.float64: Allowed(1e-8, 1e-6, 1e-7), np.float32: Allowed(1e-4, 2e-3, 1e-3)}


class Verdict(NamedTuple):
    value: str  # right, inexact, unsolved or false
    gradient: str  # right, wrong, failed or undefined


def beside(field, side):
    """For each cell of a (time, K, N, ...) field, that of its neighbour; zero outside the grid."""
    (i, j), (K, N) = OFFSETS[side], field.shape[1:3]
    padded = np.pad(field, [(0, 0), (1, 1), (1, 1)] + [(0, 0)] * (field.ndim - 3))
    return padded[:, 1 + i : 1 + i + K, 1 + j : 1 + j + N]


def moved(data, x, u):
    """The next states, without the offset."""
    terms = [np.einsum("knab,tknb->tkna", data[side], beside(x, side)) for side in OFFSETS]
    bent = data["bend"] * data["size"] * np.tanh(x / data["size"])
    return sum(terms) + np.einsum("knab,tknb->tkna", data["B"], u) + bent


class Program:
    """Minimise 1/2 (w - target)' weight (w - target) + price' w, where w is x and then u.

    For an estimate, u is the noise, and the first state is free.
    """

    def __init__(self, data):
        self.data, self.estimating = data, "seen" in data
        states, T = data["x_ref"].shape, len(data["offset"])
        inputs = (T, *data["R"].shape)
        self.X = np.arange(np.prod(states)).reshape(states)
        self.U = self.X.size + np.arange(np.prod(inputs)).reshape(inputs)
        self.size = self.stacked(data["size"], data["size"])
        self.cell = self.stacked(*[np.arange(np.prod(states[1:3])).reshape(data["size"].shape)] * 2)
        Q, pull = (data["Q"] * data.get("seen", 1) * np.ones(states) for _ in range(2))
        pull *= data["x_ref"]
        if self.estimating:
            Q[0] += data["first"]
            pull[0] += data["first"] * data["x0"]
            self.lower, self.upper = self.size * -np.inf, self.size * np.inf
        else:
            self.lower, self.upper = (
                self.stacked(data[f"x_{end}"], data[f"u_{end}"]) for end in ("min", "max")
            )
            self.lower[self.X[0]] = self.upper[self.X[0]] = data["x0"]
        self.weight, self.slope = self.stacked(Q, data["R"]), self.stacked(-pull, data.get("r", 0))
        self.force = self.size * data["Q"].max()

    def stacked(self, on_x, on_u):
        parts = np.broadcast_to(on_x, self.X.shape), np.broadcast_to(on_u, self.U.shape)
        return np.concatenate(parts, None)

    def defects(self, w):
        x, u = w[self.X], w[self.U]
        applied, noise = (self.data["shift"], u) if self.estimating else (u, 0)
        return (moved(self.data, x[:-1], applied) + self.data["offset"] + noise - x[1:]).ravel()

    def slopes(self, w, costate):
        """The defects' Jacobian, and the diagonal of the Lagrangian's Hessian."""
        data, X, rows = self.data, self.X, self.X[:-1]
        level, eye = np.tanh(w[rows] / data["size"]), np.eye(X.shape[-1])
        entries = [(data[side], beside(rows, side), beside(1 + 0 * rows, side)) for side in OFFSETS]
        entries = [(M * inside[..., None, :], columns) for M, columns, inside in entries]
        entries += [(eye * (data["bend"] * (1 - level**2))[..., None], rows), (-eye, X[1:])]
        entries.append((eye if self.estimating else data["B"], self.U))
        parts = [np.broadcast_arrays(M, rows[..., None], j[..., None, :]) for M, j in entries]
        values, i, j = (np.concatenate([part[k] for part in parts], None) for k in range(3))
        hessian = self.weight.copy()
        bent = -2 * data["bend"] * level * (1 - level**2) / data["size"]
        hessian[rows] += costate.reshape(rows.shape) * bent
        return sp.csr_array((values, (i, j)), (rows.size, len(w))), hessian

    def conditions(self, w, costate, multiplier):
        """The largest residual of any cell, over that cell's terms or its size."""
        jacobian, rows = self.slopes(w, costate)[0], self.X[:-1].ravel()
        force = self.weight * w + self.slope + jacobian.T @ costate + multiplier
        forces = self.weight * abs(w) + abs(self.slope) + abs(jacobian.T) @ abs(costate)
        bound = np.where(multiplier > 0, self.upper, self.lower)
        off = w - np.where(multiplier == 0, np.clip(w, self.lower, self.upper), bound)
        states = abs(w)
        states[rows] += abs(jacobian) @ abs(w)
        return max(
            np.max(abs(force) / self.in_each_cell(forces, self.force)),
            np.max(abs(off) / (scale := self.in_each_cell(states, self.size))),
            np.max(abs(self.defects(w)) / scale[rows]),
        )

    def in_each_cell(self, values, least):
        peaks = np.zeros(self.cell.max() + 1)
        np.maximum.at(peaks, self.cell, abs(values))
        return np.maximum(peaks[self.cell], least)

    def newton(self, w, costate, held, damping=1e-13):
        """A function that solves with the KKT matrix, in which these entries of w cannot move.

        The trace of damping lets it cope with bounds that are dependent.
        """
        jacobian, hessian = self.slopes(w, costate)
        rows, weight = self.X[:-1].ravel(), self.data["Q"].max()
        free = sp.diags_array(1.0 * ~held)
        scaled = sp.diags_array(1 / self.size[rows]) @ jacobian @ sp.diags_array(self.size)
        pulled = sp.diags_array(1 / self.size) @ jacobian.T @ sp.diags_array(self.size[rows])
        top = sp.diags_array(np.where(held, 1, hessian / weight))
        matrix = sp.block_array(
            [[top, free @ pulled], [scaled, -damping * sp.eye_array(len(rows))]]
        )
        factors = spla.splu(matrix.tocsc())

        def solve(force, motion, defects):
            first = np.where(held, motion / self.size, force / self.force)
            found = factors.solve(rhs := np.r_[first, defects / self.size[rows]])
            # Refinement makes small entries accurate beside large ones.
            for _ in range(2):
                found += factors.solve(rhs - matrix @ found)
            return found[: len(w)] * self.size, found[len(w) :] * self.force[rows]

        return solve, jacobian, hessian

    def optimum(self, w, costate, multiplier, damping=1e-13):
        """The optimum near this point, by Newton's method and exchanges of bounds."""
        for _ in range(30):
            trial = w + multiplier / self.force * self.size
            side = np.where(trial > self.upper, 1, np.where(trial < self.lower, -1, 0))
            held = (side != 0) | (self.lower == self.upper)
            solve, jacobian, hessian = self.newton(w, costate, held, damping)
            force = -(self.weight * w + self.slope + jacobian.T @ costate)
            bound = np.where(held, np.where(side > 0, self.upper, self.lower), w)
            step, change = solve(force, bound - w, -self.defects(w))
            multiplier = np.where(held, force - hessian * step - jacobian.T @ change, 0)
            w, costate = np.where(held, bound, w + step), costate + change
            if self.conditions(w, costate, multiplier) < 1e-13:
                return w, costate, multiplier
        return None

    def gradient(self, w, costate, multiplier, margin):
        """That of on_x' x + on_u' u, or None where there is none."""
        data, pinned = self.data, self.lower == self.upper
        held = (multiplier != 0) | pinned
        room = np.minimum(w - self.lower, self.upper - w) / self.size
        if np.any(~pinned & (np.where(held, abs(multiplier) / self.force, room) < margin)):
            return None
        solve, jacobian, hessian = self.newton(w, costate, held)
        # Where the held bounds are dependent, only the damping answers a change in the offsets.
        rows = self.X[:-1].ravel()
        probe = self.size[rows] * np.cos(np.arange(len(rows)))
        if np.max(abs(solve(0 * w, 0 * w, probe)[1]) / self.force[rows]) > 1e10:
            return None
        cotangent = self.stacked(data["on_x"], 0 if self.estimating else data["on_u"])
        back, on_defects = solve(cotangent, 0 * w, 0 * costate)
        on_bounds = np.where(held, cotangent - hessian * back - jacobian.T @ on_defects, 0)
        on_defects, costate = (a.reshape(self.X[:-1].shape) for a in (on_defects, costate))
        applied = data["shift"] if self.estimating else w[self.U]
        found = {
            "offset": -on_defects,
            "x_ref": data["Q"] * data.get("seen", 1) * back[self.X],
            "B": -np.einsum("tkna,tknb->knab", on_defects, applied),
        }
        if self.estimating:
            on_inputs = -np.einsum("tkna,knab->tknb", on_defects, data["B"])
            return found | {"x0": data["first"] * back[self.X[0]], "shift": on_inputs}
        found["B"] -= np.einsum("tkna,tknb->knab", costate, back[self.U])
        return found | {"x0": on_bounds[self.X[0]], "shift": on_bounds[self.U]}

    def point_of(self, answer):
        """w, the costate and the multipliers. An estimate's noise and costate follow from its x."""
        if self.estimating:
            w = self.stacked(answer["x"], 0).astype(float)
            w[self.U] = -self.defects(w).reshape(self.U.shape)
            return w, -(self.weight * w)[self.U].ravel(), 0 * w
        on_x, on_u = (
            0 if answer[k] is None else answer[k] for k in ("x_multiplier", "u_multiplier")
        )
        multiplier = self.stacked(on_x, on_u).astype(float)
        multiplier[self.X[0]] = -answer["costate"][0]
        w = self.stacked(answer["x"], answer["u"]).astype(float)
        return w, answer["costate"][1:].ravel().astype(float), multiplier


def verdict(data, answer, gradient):
    """`answer` has the fields of a successful plan or estimate, or is None."""
    if answer is None:
        return Verdict("unsolved", "failed")
    allowed = ALLOWED[data["A"].dtype.type]
    program = Program({name: array.astype(float) for name, array in data.items()})
    point = program.point_of(answer)
    # An estimate comes without its costate, so it is judged by its distance from the optimum.
    if not program.estimating and not program.conditions(*point) <= allowed.residual:
        return Verdict("false", "wrong")
    # Damping is too slow for the huge multipliers with which a small cell holds back a large one.
    if (best := program.optimum(*point) or program.optimum(*point, 1e-26)) is None:
        return Verdict("false" if program.estimating else "unconfirmed", "undefined")
    error = np.max(abs(point[0] - best[0]) / program.in_each_cell(best[0], program.size))
    value = "right" if error <= allowed.error else "false" if program.estimating else "inexact"
    if (expected := program.gradient(*best, allowed.margin)) is None:
        return Verdict(value, "undefined")
    if not all(np.isfinite(gradient[name]).all() for name in expected):
        return Verdict(value, "failed")
    for name, right in expected.items():
        size = 1 if name == "B" else program.data["size"]
        scale = max(np.max(abs(right * size)), 1)
        if np.max(abs(gradient[name] - right) * size) > allowed.error * scale:
            return Verdict(value, "wrong")
    return Verdict(value, "right")
