"""What jaxgrid reads of JAX and Equinox beyond their documented interfaces. Each may move."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType

import jaxgrid as jg
from jaxgrid._jax import traced
from jaxgrid._jax.control import varying_axes
from jaxgrid._ocp.results import NAMES, code_of

pytestmark = pytest.mark.versions


def test_equinox_lists_the_results_in_the_order_of_their_codes():
    assert NAMES[:3] == ("successful", "max_steps_reached", "stagnated")
    assert [int(code_of(getattr(jg.RESULTS, name))) for name in NAMES] == [*range(len(jg.RESULTS))]


def test_a_custom_rule_can_be_found_and_traced_alone():
    weight, reverse = jnp.ones(2), jax.custom_vjp(lambda x: weight * x)
    forward = jax.custom_jvp(lambda x: weight * x)
    forward.defjvps(lambda tangent, *_: jnp.sin(tangent))
    reverse.defvjp(lambda x: (x, None), lambda _, cotangent: (jnp.sin(cotangent),))
    for function in (forward, reverse):
        (eqn,) = jax.make_jaxpr(function)(np.ones(2)).eqns
        assert traced._has_rule(eqn) and eqn.params["num_consts"] == 1
        assert "sin" in str(traced._derivative(eqn, {id(eqn.invars[1])}).jaxpr)


def test_slices_are_seen_inside_jit():
    assert traced.trace(jax.jit(lambda x: x[1] * x[3]), (np.ones(5),)).reads(0) == [1, 3]


def test_and_inside_a_scan():
    step = jg.RungeKutta(lambda x, west: west[1] - x, 0.1, substeps=2)
    assert traced.trace(step, (jnp.ones(4), jnp.ones(4))).reads(1) == [1]


def test_types_tell_how_a_value_is_laid_out():
    mesh, seen = jax.make_mesh((2,), ("batch",), (AxisType.Auto,)), []
    specs = dict.fromkeys(["in_specs", "out_specs"], jax.P("batch"))
    local = jax.shard_map(lambda x: seen.append(varying_axes(x)) or x, mesh=mesh, **specs)
    split = jax.device_put(np.ones(2), jax.NamedSharding(mesh, jax.P("batch")))
    jax.eval_shape(local, split)
    assert seen == [{"batch"}] and jax.typeof(split).sharding.mesh.size == 2


def test_a_primitive_can_be_given_rules_for_grad_and_vmap():
    double, seen = Primitive("double"), []
    double.def_impl(lambda x: seen.append(isinstance(x, jax.core.Tracer)) or 2 * x)
    double.def_abstract_eval(lambda x: x)
    ad.primitive_jvps[double] = lambda x, t: (double.bind(*x), double.bind(*t))
    ad.primitive_transposes[double] = lambda cotangent, x: [double.bind(cotangent)]
    batching.fancy_primitive_batchers[double] = lambda axis, x, axes: (
        double.bind(*x) + 0 * axis.size,
        axes[0],
    )
    assert list(jax.vmap(jax.grad(double.bind))(jnp.ones(2))) == [2, 2]
    # Outside `jit`, the value and the derivative are each computed on concrete arrays.
    assert seen == [False, False]


def test_a_lowering_is_told_the_number_of_devices():
    spy, seen = Primitive("spy"), []
    spy.def_abstract_eval(lambda x: x)
    mlir.register_lowering(
        spy, lambda context, x: seen.append(context.module_context.axis_context.num_devices) or [x]
    )
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    jax.jit(spy.bind, in_shardings=jax.NamedSharding(mesh, jax.P("batch"))).lower(np.ones(2))
    assert seen == [2] and callable(mlir.emit_python_callback)
