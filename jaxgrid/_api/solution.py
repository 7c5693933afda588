"""What a solve starts from, and what it returns."""

from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from .._ocp.border import output_name
from .._ocp.plans import Plan
from .._ocp.results import NAMES, RESULTS, code_of
from .._solve.solve import Report
from .parts import optional
from .stages import AnyOutputs, each_output, shaped_like


class Guess(eqx.Module):
    """Any of the states, the inputs and the shared inputs, for `guess=` in `solve` and `MPC.init`.

    x and u are each a scalar, `(a,)`, `(K, N, a)` or `(time, K, N, a)`, where any of time, K and N
    may be 1.

    Attributes:
        x: The states at T+1 times. If `None`, they are simulated from `u`.
        u: The inputs at T times. If `None`, they start as they would without a guess.
        v: The shared inputs, likewise: a scalar, `(k,)`, or shaped as a solution's.
    """

    x: Float[Array, "..."] | None = eqx.field(default=None, converter=optional("x"))
    u: Float[Array, "..."] | None = eqx.field(default=None, converter=optional("u"))
    v: Float[Array, "..."] | None = eqx.field(default=None, converter=optional("v"))


class Solution(eqx.Module):
    """An optimal plan, and the evidence that it is one.

    Attributes:
        x: The states; `x[0]` is x0.
        u: The inputs.
        costate: The multipliers of the dynamics; `costate[0]` is dJ/dx0.
        cost: J.
        result: A `RESULTS` member. Only `successful` vouches for the other fields.
        steps: All the Krylov or Jacobi steps taken.
        residual: The max-norm of the optimality conditions, recomputed from the returned point.
        x_multiplier: The multipliers of the state bounds: positive at `x_max`, negative at `x_min`
            and zero between. `None` without state bounds.
        u_multiplier: The same for the input bounds.
        history: With a solver's `history=True`, the max-norm residual of its iteration after each
            step, then NaN (or zero, while `jax_debug_nans` is on).
        y: The outputs, `(time, K, N, p)`: one array or a tuple, as `problem.outputs` is. An
            axis that a total is summed over has length 1.
        y_multiplier: The multipliers of their bounds, likewise; zero where there are none.
        du_multiplier: The multipliers of the rate limits, or `None`.
        iterations: Those of `SQP`; `None` for a `GridLQ`.
        v: The shared inputs, `(T, k)`, or `(1, k)` if they are constant; or `None`.
        v_multiplier: The multipliers of their bounds, or `None`.
    """

    x: Float[Array, "T+1 K N n"]
    u: Float[Array, "T K N m"]
    costate: Float[Array, "T+1 K N n"]
    cost: Float[Array, ""]
    result: RESULTS
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    x_multiplier: Float[Array, "T+1 K N n"] | None = None
    u_multiplier: Float[Array, "T K N m"] | None = None
    history: Float[Array, " max_steps"] | None = None
    y: Any = None
    y_multiplier: Any = None
    du_multiplier: Float[Array, "T K N m"] | None = None
    iterations: Int[Array, ""] | None = None
    v: Float[Array, "time k"] | None = None
    v_multiplier: Float[Array, "time k"] | None = None

    def __repr__(self) -> str:
        if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(self)) or any(
            field is None for field in (self.x, self.u, self.cost, self.steps, self.residual)
        ):
            return super().__repr__()
        shapes = f"x: {self.x.dtype}{list(self.x.shape)}, u: {self.u.dtype}{list(self.u.shape)}"
        if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(self)):
            return f"Solution({shapes})"
        if self.cost.ndim:
            return f"Solution({_count_successful(self.result)} successful, {shapes})"
        iterations = "" if self.iterations is None else f"iterations={int(self.iterations)}, "
        return (
            f"Solution({NAMES[int(code_of(self.result))]}, cost={float(self.cost):.6g}, "
            f"{iterations}steps={int(self.steps)}, residual={float(self.residual):.1e}, {shapes})"
        )


def _count_successful(result: Any) -> str:
    flags = result == RESULTS.successful
    return f"{int(flags.sum())} of {flags.size}"


def solution_of(plan: Plan, report: Report, outputs: AnyOutputs) -> Solution:
    fields: dict[str, Any] = report._asdict() | plan
    fields["result"], indices = fields.pop("status").result, range(len(each_output(outputs)))
    for name in ("y", "y_multiplier"):
        fields[name] = shaped_like(outputs, [fields.pop(output_name(k, name)) for k in indices])
    fields |= {name: plan[name][:, 0, 0] for name in plan.keys() & {"v", "v_multiplier"}}
    return Solution(**fields)
