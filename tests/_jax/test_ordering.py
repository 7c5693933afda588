"""Exchanges between CPU devices wait for the loops before them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType

from cases.exchanges import overlaps
from jaxgrid._jax.ordering import in_order

pytestmark = pytest.mark.versions


def independent(a, b):
    def passed(x):
        return jnp.sin(lax.ppermute(x, "cells", [(0, 1), (1, 2), (2, 3), (3, 0)]))

    def going(x):
        return lax.psum(jnp.sum(x), "cells") < 50

    scanned = lax.scan(lambda x, _: (passed(x), None), a, length=3)[0]
    looped = jax.jit(lambda x: lax.while_loop(going, lambda x: 2 + x + passed(x), x))(b)
    branched = lax.cond(going(a), passed, jnp.cos, a)
    branched += lax.custom_root(lambda x: x - a, a, lambda _, x: passed(x), lambda _, y: y)
    return scanned + looped + branched + passed(jnp.zeros_like(a)) + lax.psum(a, "cells")


def on_devices(function):
    mesh, specs = jax.make_mesh((4,), ("cells",), (AxisType.Auto,)), jax.P("cells")
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["alone", "vmap"])
def test_no_exchange_overlaps_a_loop(transform):
    ways = independent, lambda a, b: in_order(lambda: independent(a, b))
    given = np.random.default_rng(0).normal(size=(2, 4, 8))
    plain, ordered = (jax.jit(transform(on_devices(f))).lower(*given).compile() for f in ways)
    assert any(overlaps(plain.as_text())) and not any(overlaps(ordered.as_text()))
    np.testing.assert_allclose(ordered(*given), plain(*given), atol=1e-14)


def test_derivatives_pass_through():
    ways = independent, lambda a, b: in_order(lambda: independent(a, b))
    given = np.random.default_rng(0).normal(size=(2, 8))
    losses = (lambda *a, f=f: jnp.sum(on_devices(f)(*a) ** 2) for f in ways)
    np.testing.assert_allclose(*(jax.jit(jax.grad(loss))(*given) for loss in losses))
