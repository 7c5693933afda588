"""A nonlinear problem with a shorter horizon, a guess for v, and a function without a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgrid as jg

pytestmark = pytest.mark.slow
T, QUICK = 4, jg.SQP(jg.PCG(jg.Feedback()), verbose=True)


def moved(x, u, west, inflow, v):
    """It has no value at zero, which is what a plan holds after its cut."""
    return x + 0.2 * (inflow - jnp.log(x) + 0.3 * west) + u + 0.1 * v


def cost(x, u, inflow, v):
    """Two wells in v, one of them a little deeper."""
    return (x[0] - 1.2) ** 2 + u[0] ** 2 + (v[0] ** 2 - 1) ** 2


def final_cost(x, inflow):
    return 3 * (x[0] - inflow) ** 2


def tanks(inflow):
    return jg.GridNLP(
        lambda x, u, west, east, north, south, inflow, v: moved(x, u, west, inflow, v),
        cost,
        **{"grid": (1, 2), "horizon": T, "states": 1, "inputs": 1},
        final_cost=final_cost,
        forecast=inflow,
        bounds=jg.Bounds(u_min=-0.3),
        outputs=jg.NonlinearOutputs(lambda x, *_: jnp.sqrt(x), inputs=False, weight=0.5),
        shared=jg.SharedInputs(size=1, constant=True),
    )


@jax.jit
def by_simulation(w, inflow):
    x, total = jnp.ones((2, 1)), 0.5
    for u, now in zip(w[1:].reshape(-1, 2, 1), inflow[:, 0], strict=True):
        total += sum(cost(x[k], u[k], None, w[:1]) for k in range(2))
        x = moved(x, u, jnp.pad(x[:1], [(1, 0), (0, 0)]), now[:, None], w[0])
        total += 0.25 * x.sum()
    return total + sum(final_cost(x[k], inflow[-1, 0, k]) for k in range(2))


def test_each_horizon_and_each_well(capsys):
    inflow = np.linspace(0.4, 1.5, 2 * T).reshape(T, 1, 2)
    for horizon, well in [(1, 1.0), (3, 1.0), (3, -1.0), (T, -1.0)]:
        spoilt = np.where(np.arange(T)[:, None, None] < horizon, inflow, np.nan)
        plan = tanks(spoilt).solve(1.0, solver=QUICK, horizon=horizon, guess=jg.Guess(v=well))
        best = scipy.optimize.minimize(
            jax.jit(jax.value_and_grad(by_simulation)),
            np.r_[well, np.zeros(2 * horizon)],
            inflow[:horizon],
            jac=True,
            bounds=[(None, None)] + [(-0.3, None)] * 2 * horizon,
            tol=1e-14,
        )
        assert plan.cost == pytest.approx(best.fun, rel=1e-9) and plan.v.item() * well > 0.5
        np.testing.assert_allclose(plan.u[:horizon].ravel(), best.x[1:], atol=1e-5)
        assert not np.any(plan.u[horizon:]) and not np.any(plan.x[horizon + 1 :])
        last = capsys.readouterr().out.splitlines()[-1].split()
        assert float(last[1]) == pytest.approx(best.fun, rel=1e-5)

    x0, options = np.array([[[1.0], [-1.0]]]), {"horizon": T, "guess": jg.Guess(v=1.0)}
    plan = tanks(inflow).solve(x0, solver=QUICK, throw=False, **options)
    text = tanks(inflow).explain(x0, plan, **options)
    assert "dynamics or its derivative is not finite near x0 at column 1, time 0" in text

    def first_inputs(inflow):
        return tanks(inflow).solve(1.0, solver=QUICK, horizon=2, guess=jg.Guess(v=1.0)).u[0].sum()

    slope, step = jax.grad(first_inputs)(inflow), 1e-5 * np.cos(inflow)
    expected = (first_inputs(inflow + step) - first_inputs(inflow - step)) / 2
    assert np.sum(slope * step) == pytest.approx(float(expected), rel=1e-5) and not slope[2:].any()
