"""Users' functions: their custom rules are current, and their products at full precision."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid._jax.traced import trace

pytestmark = pytest.mark.versions
QUICK, SIZES = jg.SQP(jg.PCG(jg.Feedback())), {"grid": (1, 1), "states": 1, "inputs": 1}


def scaling(gain, kind="jvp"):
    """Multiplies by `gain`, an array that the function and its rule both close over."""
    gain, slope = jnp.array([gain]), jnp.array([gain])
    if kind == "jvp":
        function = jax.custom_jvp(lambda x: gain * x)
        function.defjvps(lambda tangent, *_: slope * tangent)
    else:
        function = jax.custom_vjp(lambda x: gain * x)
        function.defvjp(lambda x: (gain * x, None), lambda _, cotangent: (slope * cotangent,))
    return function


def operations(function):
    return trace(function, (np.ones(1),)).operations


def in_a_loop(function):
    return lambda x: jax.lax.scan(lambda x, _: (function(x), None), x, length=2)[0]


def with_curvature(value):
    """Its rule calls another function, whose own rule alone holds `value`."""
    array, slope, function = np.array([value]), jax.custom_jvp(jnp.cos), jax.custom_jvp(jnp.sin)
    slope.defjvps(lambda tangent, *_: array * tangent)
    function.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return function


def for_one_input(value):
    array = jnp.array([value])

    @eqx.filter_custom_jvp
    def function(x, y):
        return x + y

    @function.def_jvp
    def _(primals, tangents):
        assert tangents[1] is None
        return function(*primals), array * tangents[0]

    return lambda x: function(x, jax.lax.stop_gradient(x))


@pytest.mark.parametrize(
    "make",
    [
        scaling,
        lambda value: scaling(value, "vjp"),
        lambda value: in_a_loop(scaling(value)),
        with_curvature,
        for_one_input,
    ],
)
def test_a_function_is_known_by_what_its_rules_close_over(make):
    assert operations(make(2.0)) == operations(make(2.0)) != operations(make(3.0))


def test_new_weights_of_a_network_are_the_same_function():
    first, second = (eqx.nn.MLP(1, 1, 4, 2, key=jax.random.key(seed)) for seed in (0, 1))
    assert operations(first) == operations(second)


def pump(gain, kind="jvp"):
    curve = scaling(gain, kind)
    cost = jg.Cost(Q=0, R=1, Q_final=1)
    return jg.GridNLP(lambda x, u, *_: curve(x + u), cost, horizon=1, **SIZES)


@pytest.mark.parametrize("kind", ["jvp", pytest.param("vjp", marks=pytest.mark.slow)])
def test_each_problem_is_solved_with_its_own_rule(kind):
    for gain in (0.5, 2.0):
        u = pump(gain, kind).solve(1.0, solver=QUICK).u
        assert u.item() == pytest.approx(-(gain**2) / (1 + gain**2))


@pytest.mark.slow
def test_loops_and_estimates_use_the_present_rule():
    for gain in (0.5, 2.0):
        problem = pump(gain)
        run = jg.simulate(jg.MPC(problem, solver=QUICK), 1.0, 1, schedule=lambda t, p=problem: p)
        assert run.x[1].item() == pytest.approx(gain / (1 + gain**2))
        estimator = jg.Estimator(problem, [[1]], process_cov=1, sensor_cov=1, solver=QUICK)
        first = estimator.smooth(np.array([np.nan, 1]).reshape(2, 1, 1, 1), 0).x[0]
        assert first.item() == pytest.approx(gain / (2 + gain**2))


def test_the_gradient_of_a_loop_uses_the_present_rule_of_its_plant():
    problem = jg.GridLQ(jg.Dynamics([[1.0]], [[1.0]]), jg.Cost(1, 1), grid=(1, 1), horizon=1)
    mpc = jg.MPC(problem, solver=QUICK.inner)

    def slope(curve):
        plant = lambda x, u, t: curve(x[0, 0])[None, None]  # noqa: E731
        return jax.grad(lambda x0: jg.simulate(mpc, x0, 1, plant=plant).x[1].sum())(1.0)

    assert [slope(scaling(gain)) for gain in (0.5, 2.0)] == [0.5, 2.0]


def test_matrix_products_are_at_full_precision_unless_the_user_chooses(float32):
    def layer(W):
        function = jax.custom_jvp(lambda W, x: W @ x)
        function.defjvps(lambda t, _, W, x: t @ x, lambda t, _, W, x: W @ t)
        return lambda x, u, *_: W @ jnp.tanh(function(W, x)) + u

    def precisions(program):
        text = jax.jit(program).lower(np.eye(2, dtype=np.float32)).as_text()
        products = re.findall(r"dot_general.*", text)
        return {"HIGHEST" in product for product in products}

    def problem(W):
        return jg.GridNLP(layer(W), jg.Cost(1, 1), grid=(1, 1), horizon=2, states=2, inputs=2)

    def effort(W):
        return problem(W).solve(1.0, solver=QUICK).u.sum()

    def loop(W):
        linear = jg.GridLQ(jg.Dynamics(W, W), jg.Cost(1, 1), grid=(1, 1), horizon=1)
        return jg.simulate(
            jg.MPC(linear, solver=QUICK.inner), 1.0, 1, plant=lambda x, u, t: x @ W
        ).x

    def slopes(W):
        return jg.linearise(layer(W), np.ones((1, 1, 2)), np.ones((1, 1, 2))).A

    assert precisions(jax.grad(effort)) == precisions(loop) == precisions(slopes) == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(lambda W: problem(W).step(1.0, 1.0)) == {False}
