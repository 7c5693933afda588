"""Say where the data of a failed solve is at fault. All of it runs on the host, in NumPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._jax.programs import compiled
from .._jax.trees import with_fields
from .._nlp.rollout import finite_at_start
from .._ocp.border import output_name
from .._ocp.data import StageData
from .._ocp.limits import Box
from .._ocp.results import MESSAGES, NAMES, code_of
from .._solve.solve import Task, lowered_with_functions
from .parts import MATRICES, Boundary, SharedInputs
from .problem import Given, Problem, stages_of
from .solution import Solution
from .stages import each_output
from .to_qp import least_violations

# The most findings in one text.
_SHOWN = 6
# The most states and inputs, and the most seconds, for a linear program that finds a conflict.
_UNKNOWNS, _SECONDS = 50_000, 5.0


class _Case(NamedTuple):
    problem: Any  # a snapshot, without a mesh
    given: Given
    data: StageData  # in NumPy, with the grid first
    solution: Solution
    cut: int

    def counted(self, flags: Any, with_state: bool = False) -> np.ndarray:
        """Without the times after the cut."""
        return flags[: self.cut + with_state]


def _place(index: tuple, shape: tuple[int, ...], item: int = 1) -> str:
    """In an array with the axes (time, K, N, ...). One of length 1 stands for all."""
    t, i, j, *entry = map(int, index)
    cell = {(1, 1): f"cell ({i}, {j})", (1, 0): f"row {i}", (0, 1): f"column {j}"}
    parts = [cell.get((shape[1] > 1, shape[2] > 1)), f"time {t}" if shape[0] > 1 else None]
    if item and np.prod(shape[3:]) > 1:
        parts.append(f"component {entry[0]}" if len(entry) == 1 else f"entry {tuple(entry)}")
    return " at " + ", ".join(filter(None, parts)) if any(parts) else ""


def _first(flags: np.ndarray, finding: Callable[[tuple, str], str]) -> Iterator[str]:
    """`finding(index, place)` for the first flag that is set, with the number of others."""
    if count := np.count_nonzero(flags):
        index = np.unravel_index(np.argmax(flags), flags.shape)
        others = f", and {count - 1} more like it" if count > 1 else ""
        yield f"{finding(index, _place(index, flags.shape))}{others}."


def _output_names(problem: Problem) -> list[str]:
    several = isinstance(problem.outputs, tuple)
    return [
        f"outputs[{k}]" if several else "outputs" for k in range(len(each_output(problem.outputs)))
    ]


def _user_arrays(case: _Case) -> Iterator[tuple[str, Any]]:
    """Each by its name, with the axes (time, K, N, ...)."""
    problem = case.problem
    parts = {name: getattr(problem, name) for name in ("dynamics", "cost", "boundary", "bounds")}
    parts |= {"shared": problem.shared}
    parts |= zip(_output_names(problem), each_output(problem.outputs), strict=True)
    for name, part in parts.items():
        for field, value in getattr(part, "__dict__", {}).items():
            if not isinstance(value, np.ndarray | np.generic):
                continue
            is_matrix = field in MATRICES and not isinstance(part, Boundary)
            rank = 3 + min(value.ndim, 1 + is_matrix)
            if isinstance(part, Boundary) and value.ndim > 1:
                value = np.expand_dims(value, -3 if field in ("north", "south") else -2)
            if isinstance(part, SharedInputs) and not is_matrix and value.ndim == 2:
                value = value[:, None, None]
            yield f"{name}.{field}", value.reshape((1,) * (rank - value.ndim) + value.shape)
    for name in ("cell_data", "forecast"):
        for path, leaf in jax.tree.leaves_with_path(getattr(problem, name, None)):
            if eqx.is_inexact_array(leaf):
                yield name + jax.tree_util.keystr(path), leaf[None] if name == "cell_data" else leaf
    names = "x0", "u_previous", "disturbance", "rate_penalty"
    yield from ((k, a) for k, a in zip(names, case.given, strict=True) if a is not None)


@compiled
def _functions_at_start(problem: Problem, given: Given) -> dict[str, Any]:
    task = Task(stages_of(problem, given), None, functions=problem._functions, data=problem._data)
    return finite_at_start(lowered_with_functions(task))


def _nonfinite(case: _Case) -> Iterator[str]:
    found = []
    for name, value in _user_arrays(case):
        may_be_infinite = name.endswith(("_min", "_max", "penalty")) and name != "rate_penalty"
        flags = np.isnan(value) if may_be_infinite else ~np.isfinite(value)
        flags = case.counted(flags, len(flags) > case.data.T)
        found += _first(flags, lambda k, place, a=value, name=name: f"{name} is {a[k]}{place}")
    if not found and case.problem._functions is not None:
        names = {str(k): f"{name}.function" for k, name in enumerate(_output_names(case.problem))}
        for key, finite in jax.device_get(_functions_at_start(case.problem, case.given)).items():
            what = f"{names.get(key, key)} or its derivative is not finite near x0"
            found += _first(~finite[..., None], lambda _, place, what=what: what + place)
    yield from found


def _boxes(case: _Case) -> Iterator[tuple[str, Box, bool]]:
    """Each by the name of its variable, and with whether it goes with x."""
    data = case.data
    yield from (("u", data.u_box, False), ("x", data.x_box, True), ("du", data.du_box, False))
    if data.shared is not None:
        yield "shared.v", data.shared.box, False
    for name, y in zip(_output_names(case.problem), data.constraints, strict=True):
        yield f"{name}.y", y.box, y.with_state and not y.over_time


def _ends(box: Box) -> list[np.ndarray]:
    absent = np.full((1, 1, 1, 1), np.inf)
    ends = (k if a is None else a for a, k in zip(box, (-absent, absent), strict=False))
    return list(np.broadcast_arrays(*ends))


def _crossed(case: _Case) -> Iterator[str]:
    for name, box, with_state in _boxes(case):
        low, high = _ends(box)
        flags = case.counted((low > high) | (low == np.inf) | (high == -np.inf), with_state)
        flags[: with_state and len(flags) > 1] = False

        def finding(
            k: tuple, place: str, name: str = name, low: Any = low, high: Any = high
        ) -> str:
            return f"{name}_min is {low[k]!s} and {name}_max is {high[k]!s}{place}"

        yield from _first(flags, finding)


def _unreachable(case: _Case) -> Iterator[str]:
    """Follow the range of inputs that the rate limits allow, until it is empty."""
    shape = case.solution.u.shape
    low, high, least, most = (
        np.broadcast_to(a, shape) for box in (case.data.u_box, case.data.du_box) for a in _ends(box)
    )
    bottom, top, flags = *(np.zeros(shape) for _ in range(2)), np.zeros(shape, bool)
    ends = 2 * [np.asarray(case.data.u_previous)[0]]
    for t in range(case.cut):
        bottom[t], top[t] = ends[0] + least[t], ends[1] + most[t]
        ends = np.maximum(bottom[t], low[t]), np.minimum(top[t], high[t])
        flags[t] = (ends[0] > ends[1]) & ~flags.any(0)
    yield from _first(
        flags,
        lambda k, place: (
            f"u can reach only {bottom[k]:g} to {top[k]:g}{place}, where its bounds are "
            f"{low[k]:g} and {high[k]:g}"
        ),
    )


def _indefinite(name: str, M: Any, strict: bool) -> Iterator[str]:
    """If `strict`, a singular one counts too."""
    values = np.linalg.eigvalsh((M + M.mT).astype(float) / 2)
    least, slack = values[..., :1], 8 * np.finfo(M.dtype).eps * np.abs(values).max(-1)[..., None]
    flags = least <= slack if strict else least < -slack
    return _first(flags, lambda k, place: f"{name} has the eigenvalue {least[k]:.3g}{place}")


def _nonconvex(case: _Case) -> Iterator[str]:
    data, strict = case.data, NAMES[int(code_of(case.solution.result))] == "semidefinite"
    weights = {"Q": data.Q, "Q_final": data.Q_final, "R": data.R, "rate_penalty": data.W}
    weights |= {"shared.R": data.shared and data.shared.R}
    found = []
    for name, M in weights.items():
        if M is not None:
            M = case.counted(M, name == "Q" and data.Q_final is None)
            found += _indefinite(name, M, strict and name[0] == "Q")
    if not found and data.S is not None:
        blocks = [case.counted(M) for M in (data.Q, data.S, data.R)]
        lead = np.broadcast_shapes(*(M.shape[:3] for M in blocks))
        Q, S, R = (np.broadcast_to(M, lead + M.shape[3:]) for M in blocks)
        found += _indefinite("[[Q, S], [S', R]]", np.block([[Q, S], [S.mT, R]]), strict)
    for name, value in _user_arrays(case):
        if name.endswith(("weight", "penalty")) and name != "rate_penalty":
            found += _first(value < 0, lambda k, at, a=value, name=name: f"{name} is {a[k]:g}{at}")
    yield from found or _indefinite("R", data.R, True)


def _conflicts(case: _Case) -> Iterator[str]:
    """A linear program finds them exactly. Otherwise the solve's multipliers have grown on them."""
    plan, exact, found = case.solution, None, []
    small = plan.x.size + plan.u.size <= _UNKNOWNS
    if small and case.problem._functions is None and case.cut == case.data.T:
        exact = least_violations(case.problem, case.given, _SECONDS)
    multipliers = {"u": plan.u_multiplier, "x": plan.x_multiplier, "du": plan.du_multiplier}
    if case.data.shared is not None:
        multipliers["v"] = None if plan.v_multiplier is None else plan.v_multiplier[:, None, None]
    multipliers |= {output_name(k, "y"): y for k, y in enumerate(each_output(plan.y_multiplier))}
    for (name, box, _), (key, y) in zip(_boxes(case), multipliers.items(), strict=True):
        if y is None or not box.bounded:
            continue
        y = np.nan_to_num(
            y if box.penalty is None else np.where(np.isinf(sum(box.penalties)), y, 0)
        )
        missed, y = (0 * y, y) if exact is None else exact[key]
        for end, sign, bound in zip(("min", "max"), (-1, 1), _ends(box), strict=True):
            sizes, gaps = sign * y, sign * missed
            index = np.unravel_index(np.argmax(gaps if gaps.max() > 0 else sizes), y.shape)
            text = (
                f"{name}_{end} = {np.broadcast_to(bound, y.shape)[index]:g}{_place(index, y.shape)}"
            )
            found.append((max(gaps[index], 0), sizes[index], text, sizes))
    least = 1e-3 * max(each[1] for each in found)
    for gap, size, text, sizes in sorted(found, key=lambda each: each[:2], reverse=True):
        if size > least:
            role = f"is missed by {gap:.3g}" if gap else "stands in the way"
            role = "has a large multiplier" if exact is None else role
            others = f", and {more} more like it" if (more := np.sum(sizes > least) - 1) else ""
            yield f"{text} {role}{others}."


def _unfinished(case: _Case) -> Iterator[str]:
    plan = case.solution
    newton = "" if plan.iterations is None else f"{plan.iterations} Newton steps and "
    work = f"{newton}{plan.steps} iterations in {plan.x.dtype}"
    yield f"After {work}, the residual is {plan.residual:.1e}."
    for name, field in [("state", plan.x), ("input", plan.u)]:
        index = np.unravel_index(np.argmax(np.abs(field)), field.shape)
        yield f"The largest {name} is {field[index]:.3g}{_place(index, field.shape)}."


def _empty_equations(case: _Case) -> Iterator[str]:
    if case.problem._functions is None:
        sizes = sum(np.abs(M).sum(-1) for M in case.data.E.values())
        yield from _first(np.asarray(sizes == 0), lambda _, at: f"E has a row of zeros{at}")


_FINDINGS: dict[str, Callable[[_Case], Iterator[str]]] = {
    "nonfinite": _nonfinite,
    "infeasible": _conflicts,
    "unreachable_u_bounds": _unreachable,
    "singular_dynamics": _empty_equations,
    **dict.fromkeys(["nonconvex", "semidefinite"], _nonconvex),
    **dict.fromkeys(["max_steps_reached", "stagnated", "unbounded"], _unfinished),
    **{name: _crossed for name in NAMES if name.startswith("crossed")},
}


@compiled
def _stages(problem: Problem, given: Given) -> StageData:
    return stages_of(problem, given)


def explanation(problem: Problem, given: Given, solution: Solution, cut: Any) -> str:
    """For a snapshot, and what `checked_given` returns."""
    code = int(code_of(solution.result))
    if code == 0:
        return "The solve was successful."
    lines = [MESSAGES[problem._kind][code]]
    arrays = jax.tree.leaves((problem, given, solution))
    # No process holds the whole of a problem that is spread over several.
    if NAMES[code] in _FINDINGS and all(getattr(a, "is_fully_addressable", True) for a in arrays):
        problem, given, solution = jax.device_get(
            (with_fields(problem, mesh=None), given, solution)
        )
        end = problem.horizon if cut is None else int(cut)
        case = _Case(problem, given, jax.device_get(_stages(problem, given)), solution, end)
        findings = list(_FINDINGS[NAMES[code]](case))[:_SHOWN]
        lines += [f"- {each}" for each in findings]
    return "\n".join(lines)
