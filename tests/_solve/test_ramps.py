"""Ramps at the rate limit that fit exactly between an input's bounds."""

import jax
import numpy as np
import pytest

import jaxgrid as jg


@pytest.mark.slow
def test_the_derivative_in_the_rate_limit_is_that_of_the_lower_side():
    T, grid = 12, (1, 8)

    def inputs(rate, price, u_max, previous):
        bounds = jg.Bounds(u_min=0, u_max=u_max, du_min=-rate, du_max=rate)
        dynamics, cost = jg.Dynamics([[0.5]], [[1.0]]), jg.Cost(0.1, 0.1, r=price)
        problem = jg.GridLQ(dynamics, cost, grid=grid, horizon=T, bounds=bounds)
        return problem.solve(0.0, u_previous=previous, solver=jg.PCG(jg.Feedback())).u

    run = jax.jit(lambda rate, *data: jax.jvp(lambda r: inputs(r, *data), (rate,), (1.0,)))
    kinks = 0
    for seed in range(40):
        rng, shape = np.random.default_rng(seed), (T, *grid, 1)
        price = np.repeat(rng.normal(size=shape)[::4], 4, 0) * rng.uniform(0.5, 2, shape)
        u_max = rng.choice([0.5, 0.75, 1.0], shape[1:])
        data = price, u_max, rng.choice([0, 0.25, 0.5], shape[1:])
        (u, slope), lower, higher = (run(0.25 + h, *data) for h in (0, -1e-6, 1e-6))
        np.testing.assert_allclose(slope, (u - lower[0]) / 1e-6, atol=1e-3, err_msg=f"{seed}")
        kinks += not np.allclose(lower[1], higher[1], atol=1e-3)
    assert kinks > 30
