"""Condition numbers by the Lanczos iteration."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.trees import with_fields
from .._kkt.iterations import Reduction
from .._kkt.methods.schur import Schur, SchurReduction
from .._kkt.options import Preconditioner, check_preconditioner, refuse_implicit
from .._kkt.scaling import scaling_of
from .._linalg.blocks import Field
from .._ocp.limits import Box
from .._ocp.lower import lower
from .._ocp.results import RESULTS
from .grid_lq import GridLQ
from .problem import stages_of
from .shapes import as_count, check_type

_BATCH = 50  # Lanczos steps between looks at the estimate


def _unchanged(schur: Schur, r: Field) -> Field:
    return r


@eqx.filter_jit
def reduction_of(
    problem: GridLQ, preconditioner: Preconditioner | None
) -> tuple[Reduction, RESULTS]:
    data = stages_of(with_fields(problem, mesh=None))
    outputs = tuple(with_fields(y, box=Box()) for y in data.constraints)
    shared = data.shared and with_fields(data.shared, box=Box())
    free = data.replace(x_box=Box(), u_box=Box(), du_box=Box(), constraints=outputs, shared=shared)
    ocp, diagnosis, *_ = lower(free)
    refuse_implicit(ocp.system)
    if preconditioner is None and ocp.system.output_states is not None:
        raise ValueError(
            "preconditioner: expected one for a problem with weighted outputs, got None. Their "
            "cost has no block-diagonal inverse, so the paper's Delta is not defined."
        )
    needs_definite = preconditioner is None or preconditioner._needs_definite_Q
    forms = ocp.system.decoupled()
    scaling = scaling_of(forms)
    diagnosis = scaling.diagnosis(diagnosis, needs_definite, True)
    system = forms.system
    if preconditioner is None:
        return SchurReduction(Schur.of(system), _unchanged), diagnosis
    return preconditioner._reduction(system, scaling), diagnosis


@eqx.filter_jit
def _lanczos(
    system: Reduction, carry: tuple[Field, Field]
) -> tuple[tuple[Field, Field], Float[Array, "steps 2"]]:
    """More rows (alpha, beta) of the tridiagonal matrix that is similar to P^-1 Delta."""

    def step(carry: tuple[Field, Field], _: None) -> tuple[tuple[Field, Field], Array]:
        previous, r = carry
        q = system.precondition(r)
        beta = jnp.sqrt(jnp.sum(q * r))
        y = system.operator(q / beta) - beta * previous
        alpha = jnp.sum(y * q) / beta
        return (r / beta, y - alpha * r / beta), jnp.stack([alpha, beta])

    return lax.scan(step, carry, length=_BATCH)


def condition_number(
    problem: GridLQ, preconditioner: Preconditioner | None = None, *, max_steps: int = 20_000
) -> float:
    """The condition number of the system that PCG iterates on, with bounds left out.

    Lanczos approaches it from below, and stops once half as many steps again change it by under
    0.5%. It warns if `max_steps` comes first. It is a diagnostic, and cannot be traced.

    Args:
        problem: The problem.
        preconditioner: As for `PCG`; `None` gives the paper's Delta without a preconditioner.
        max_steps: The limit on Lanczos steps, each of which costs as much as a PCG step.
    """
    # SciPy takes a while to import, and only this path needs it.
    from scipy.linalg import eigvalsh_tridiagonal

    check_type("problem", problem, GridLQ)
    if preconditioner is not None:
        check_preconditioner(preconditioner)
    batches = -(-as_count("max_steps", max_steps) // _BATCH)
    system, diagnosis = reduction_of(jax.device_get(problem), preconditioner)
    if diagnosis != RESULTS.successful:
        raise ValueError(RESULTS[diagnosis])
    zero = system.zero()
    carry = zero, jax.random.normal(jax.random.key(0), zero.shape, zero.dtype)
    rows, estimates = np.zeros((0, 2)), []
    for batch in range(batches):
        carry, more = _lanczos(system, carry)
        rows = np.concatenate([rows, more])
        # A vanishing beta means that the Krylov space is exhausted, and the estimate exact.
        going = rows[1:, 1] > 100 * jnp.finfo(zero.dtype).eps * rows[:-1, 0]
        count = len(rows) if going.all() else int(np.argmin(going)) + 1
        low, high = (
            eigvalsh_tridiagonal(
                rows[:count, 0], rows[1:count, 1], select="i", select_range=(k, k)
            )[0]
            for k in (0, count - 1)
        )
        if low <= 0:
            raise ValueError(f"problem: its condition number is beyond the range of {zero.dtype}.")
        estimates.append(float(high / low))
        if count < len(rows) or (batch and estimates[-1] < 1.005 * estimates[(2 * batch - 1) // 3]):
            return estimates[-1]
    warnings.warn("condition_number reached max_steps, so it gives a lower bound.", stacklevel=2)
    return estimates[-1]
