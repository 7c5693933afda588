"""Where a limit's multiplier is not unique, it is what one more unit saves."""

import jax
import numpy as np
import pytest

import jaxgrid as jg
from cases.nonlinear import as_nonlinear
from cases.random_problems import SIDES
from cases.verdicts import clarabel_optimum

CELLS = ("rows", "columns")


def dispatch(seed, cap, sum_over, rates):
    """Coal, gas and shedding meet a load that wears each region's plant, under a cap on fumes."""
    rng = np.random.default_rng(seed)
    load = rng.uniform(80, 120, (4, 1, 1, 1))
    prices = np.array([30.0, 60, 1000]) * rng.uniform(0.8, 1.2, (4, 1, 2, 3))
    fumes = np.array([[0.9, 0.35, 0]]) * rng.uniform(0.8, 1.2, (1, 2, 1, 3))
    limits = {"du_min": -500.0, "du_max": 500.0} if rates else {}
    each = np.ones((1, 2, 1, 1))
    return jg.GridLQ(
        jg.Dynamics(0.8 * each, each * [0.1, 0.2, 0.05], **dict.fromkeys(SIDES, 0.1 * each)),
        jg.Cost(0.1, 0.0, r=prices),
        grid=(1, 2),
        horizon=4,
        bounds=jg.Bounds(u_min=0.0, u_max=[40.0, 40, np.inf], **limits),
        outputs=(
            jg.Outputs([[0.0]], D=[[1.0, 1, 1]], sum_over=CELLS, y_min=load, y_max=load),
            jg.Outputs([[0.0]], D=fumes, sum_over=sum_over, y_max=cap),
        ),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sum_over", "shape", "rates", "posed"),
    [
        (("time", *CELLS), (1, 1, 1, 1), False, lambda problem: problem),
        ((), (4, 1, 2, 1), True, lambda problem: problem),
        (CELLS, (4, 1, 1, 1), False, as_nonlinear),
    ],
    ids=["a total", "each cell, with rate limits", "nonlinear"],
)
def test_a_cap_of_zero_has_the_slope_of_clarabels_cost(sum_over, shape, rates, posed):
    def cost(cap, seed):
        plan = posed(dispatch(seed, cap, sum_over, rates)).solve(1.0, u_previous=0)
        return plan.cost, plan

    for seed in range(3):
        # Some caps are slack, some bind, and the rest are zero.
        cap = np.resize(np.roll([0.0, 0, 5, 1e3], -seed), shape) * (np.prod(shape) > 1)
        slopes, plan = jax.grad(cost, has_aux=True)(cap, seed)
        np.testing.assert_allclose(slopes, -plan.y_multiplier[1], rtol=1e-9)
        for more in 1e-3 * np.eye(cap.size).reshape(-1, *shape):
            near, far = (
                clarabel_optimum(dispatch(seed, cap + k * more, sum_over, rates), 1.0).cost
                for k in (1, 2)
            )
            assert np.sum(slopes * more) == pytest.approx(far - near, rel=1e-3, abs=1e-4)
