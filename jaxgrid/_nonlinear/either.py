"""For whatever takes a problem of either kind: a controller, or an estimator."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from .._linear.method import Solver
from .._lq.grid_lq import GridLQ, check_options
from .._methods.auto import Auto
from .._problem.parts import output_size
from .._problem.shapes import check_type
from .._problem.table import each_output
from .grid_nlp import GridNLP, as_it_is_now, check_sqp
from .sqp import SQP

AnyProblem = GridLQ | GridNLP


def default_solver(problem: Any) -> Solver | SQP:
    return SQP() if isinstance(problem, GridNLP) else Auto()


def check_problem(problem: Any, solver: Any, throw: Any) -> None:
    if not isinstance(problem, AnyProblem):
        raise TypeError(
            f"problem: expected a jg.GridLQ or a jg.GridNLP, got {type(problem).__name__}."
        )
    (check_sqp if isinstance(problem, GridNLP) else check_options)(solver, throw)


def prepared(problem: AnyProblem, states: Sequence[Array], more_data: Any) -> AnyProblem:
    """With any functions traced as they are now, for work on these states."""
    if isinstance(problem, GridNLP):
        return as_it_is_now(problem, *states, more_data=more_data)
    return problem


def layout(problem: AnyProblem) -> dict[str, Any]:
    """What all the problems for one plant have in common."""
    n, m = problem._sizes
    return {
        "grid": problem.grid,
        "n": n,
        "m": m,
        "mesh": problem.mesh,
        "periodic": problem.periodic,
    }


def outline(problem: AnyProblem) -> dict[str, Any]:
    """What the problems whose plans have the same shapes have in common."""
    outputs = [
        (output_size(part), "x" if part.D is None else "u") for part in each_output(problem.outputs)
    ]
    return layout(problem) | {"horizon": problem.horizon, "outputs": outputs}


def check_same_kind(name: str, problem: Any, other: AnyProblem) -> None:
    check_type(name, problem, GridNLP if isinstance(other, GridNLP) else GridLQ)


def check_same(name: str, found: dict[str, Any], owner: str, expected: dict[str, Any]) -> None:
    if found != expected:
        raise ValueError(f"{name}: expected the {owner}'s {expected}, got {found}.")
