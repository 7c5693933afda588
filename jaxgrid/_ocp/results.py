"""The outcomes of a solve."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, Bool, Int


class RESULTS(eqx.Enumeration):
    """How a solve ended. Compare with `==`; `RESULTS[result]` is the message."""

    successful = ""
    max_steps_reached = (
        "The solver reached max_steps before its tolerance. Raise that limit, or loosen rtol or "
        "atol. For a fixed budget, pass throw=False and read `result`."
    )
    stagnated = (
        "The residual stopped falling before it met the tolerance. Loosen rtol or atol, or work in "
        "float64: JAX uses float32 until jax.config.update('jax_enable_x64', True) is called. PCG, "
        "NBJM and Schwarz each suit fewer problems than the default solver does."
    )
    nonfinite = (
        "The data holds NaN or infinity, or the solution overflows. Only bounds and their "
        "penalties may be infinite."
    )
    nonconvex = (
        "The cost is not convex, or not strictly so where it must be. Q_final and "
        "[[Q, S], [S', R]] must be positive semidefinite, and so must rate_penalty and the R of "
        "shared inputs. No entry of x_penalty, x_l1_penalty, or an output's weight or penalty may "
        "be negative. PCG and NBJM also need a positive definite R. To learn weights, use "
        "jg.DiagonalWeight or jg.FullWeight."
    )
    semidefinite = (
        "This solver needs a positive definite Q (and Q - S R^-1 S'), but it is only "
        "semidefinite. Use jg.Auto() or jg.PCG(jg.Feedback())."
    )
    infeasible = "No plan obeys both the dynamics and the hard bounds."
    crossed_u_bounds = "Bounds: u_min exceeds u_max somewhere. Expected u_min <= u_max."
    crossed_x_bounds = "Bounds: x_min exceeds x_max somewhere. Expected x_min <= x_max."
    invalid_horizon = (
        "The horizon given to solve is outside 1..T, where T is the problem's horizon."
    )
    unbounded = (
        "The cost has no lower bound: q or r rewards a direction that neither Q, R nor a bound "
        "resists. Bound the inputs, or give them a weight."
    )
    crossed_du_bounds = "Bounds: du_min exceeds du_max somewhere. Expected du_min <= du_max."
    crossed_y_bounds = "Outputs: y_min exceeds y_max somewhere. Expected y_min <= y_max."
    unreachable_u_bounds = (
        "No inputs that start from u_previous, and change by du_min to du_max in each step, stay "
        "within u_min and u_max. Check u_previous, or widen the limits."
    )
    invalid_process_cov = (
        "Estimator: process_cov is not finite and positive semidefinite in every cell. If it has "
        "the form G G', compute that product in the precision of the solve."
    )
    invalid_sensor_cov = (
        "Estimator: sensor_cov is not finite and positive definite in every cell. Where there is "
        "no sensor, give any variance, and NaN as the reading."
    )
    invalid_prior_cov = "Estimator: prior_cov is not finite and positive definite in every cell."
    invalid_drift_cov = (
        "Estimator: drift_cov is not finite and positive semidefinite in every cell."
    )
    infinite_reading = "Estimator: y holds an infinite reading. Give a missing one as NaN."
    invalid_disturbance_cov = (
        "Estimator: disturbance_cov is not finite and positive definite in every cell."
    )
    crossed_v_bounds = "SharedInputs: v_min exceeds v_max somewhere. Expected v_min <= v_max."
    singular_dynamics = (
        "The left side of the implicit dynamics is singular over the whole grid, so they do not "
        "determine the next state. Check E and its neighbours' blocks for a row or a column of "
        "zeros, and for algebraic equations that fix only differences: a pressure or an angle "
        "needs a reference in each connected part."
    )
    failed_step = (
        "A step of the implicit dynamics found no next state, or a plan used another than the one "
        "that continues from the present state. Check that the left side is far from singular in "
        "this precision."
    )
    unsettled_fit = (
        "Estimator.fit_noise did not converge. A record without any noise has no most likely "
        "covariances. Otherwise use a longer record, or fit fewer numbers, as with one covariance "
        "for all cells. To take the fit as it is after so many iterations, give iterations=."
    )
    stitched = (
        "Every tile was solved, but each took its neighbours' states as given. So the stitched "
        "plan is not the whole grid's optimum, and need not obey its dynamics or its bounds."
    )
    diverged = (
        "Estimator.step has lost track of an unstable plant: the readings are far from its "
        "predictions, and getting further. Check the model and the covariances. If they are right, "
        "more modes grow unseen than it can follow: add sensors, or lengthen the horizon."
    )
    out_of_memory = (
        "The factors of jg.Direct() would not fit in the host's free memory, so it has not begun. "
        "They fill in on a wide grid whose cells are coupled both ways. Use the default solver."
    )


# In the order of their codes. Equinox has no public way to list the members.
NAMES: tuple[str, ...] = tuple(RESULTS._name_to_item)  # pyright: ignore[reportAttributeAccessIssue]

_OF_PLANS = {
    "stagnated": "A larger R, or a smaller penalty, makes a problem better conditioned.",
    "nonfinite": "Check x0, u_previous, the dynamics, the cost, the outputs and the boundary.",
    "infeasible": "Widen x_min, x_max, y_min or y_max, or the limits on the inputs; or make them "
    "soft with Bounds(x_l1_penalty=...) or Outputs(l1_penalty=...).",
}
_OF_FUNCTIONS = {
    "max_steps_reached": "SQP has a limit of its own, max_iterations.",
    "stagnated": "The functions must be smooth, and finite around the optimum; bound it away from "
    "where they are not, or give a guess.",
    "nonfinite": "The functions and their derivatives must be finite where the solve starts.",
    "infeasible": "That holds of the plans near the last one, and a guess may lead to others.",
    "unbounded": "A cost function may also fall without end.",
    "singular_dynamics": "With jg.Implicit, try a shorter dt.",
    "failed_step": "Check that the derivative is smooth and finite around the state, and try a "
    "shorter dt, over which the state cannot blow up.",
}
_OF_ESTIMATES = {
    "nonfinite": "Check u, prior, C and the model.",
    "infeasible": "The model cannot stay within the estimator's bounds, since some of its states "
    "have no process noise.",
}


def _with_advice(*advice: dict[str, str]) -> tuple[str, ...]:
    texts = ([RESULTS[getattr(RESULTS, k)], *(a[k] for a in advice if k in a)] for k in NAMES)
    return tuple(map(" ".join, texts))


# What is raised for each code, for each kind of problem.
MESSAGES = {
    "linear": _with_advice(_OF_PLANS),
    "nonlinear": _with_advice(_OF_PLANS, _OF_FUNCTIONS),
    "linear estimate": _with_advice(_OF_ESTIMATES),
    "nonlinear estimate": _with_advice(_OF_ESTIMATES, _OF_FUNCTIONS),
}


# Conditions, each with the result if it is false.
Checks = Sequence[tuple[Bool[Array, ""], RESULTS]]


def code_of(result: RESULTS) -> Int[Array, "..."]:
    return jax.tree.leaves(result)[0]


def result_names(result: RESULTS) -> Any:
    """The name of a result, such as "infeasible"; or for a batch or a run, an array of names.

    Call it outside every JAX transform.
    """
    if not isinstance(result, RESULTS):
        raise TypeError(
            f"result: expected a jg.RESULTS, such as sol.result; got a {type(result).__name__}."
        )
    if isinstance(codes := code_of(result), jax.core.Tracer):
        raise TypeError("result: expected a concrete one, got a traced one. Call this outside jit.")
    names = np.array(NAMES)[np.asarray(codes)]
    return names if names.ndim else str(names)


def first_failure(*checks: tuple[Bool[Array, ""], RESULTS]) -> RESULTS:
    """The result paired with the first check that is false, or `successful`."""
    result = RESULTS.successful
    for passed, failure in reversed(checks):
        result = RESULTS.where(passed, result, failure)
    return result
