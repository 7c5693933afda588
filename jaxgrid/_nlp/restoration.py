"""The restoration phase: a solve that has gone astray first looks for a feasible point.

Far from one, the costates belong to no optimum. They enter the Hessian, which sets the weights W,
and through the damping those inflate the costates again. Where constraints are dependent, nothing
brings them back. So the solve returns to its start, and takes Levenberg and Marquardt's steps on
the defects alone: the costates stay zero, and W dwarfs the cost. From the point that it reaches, it
starts as from cold.

From then on, W is a fixed cost over each variable's squared size. If the cost is linear, as the
least time is, the Hessian's own weights can differ by ten orders and mean nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import when
from .._kkt.scaling import Scaling, with_border_weights
from .._linalg.blocks import Field, Flag, Scalar, eps_of
from .._ocp.system import Point, System
from .._qp import settings
from .._topology.grid import Topology
from .._topology.stencil import Stencil


def is_inflated(system: System, point: Point, cost: Scalar) -> Flag:
    """Whether the costates are so large that a cost of this size hardly shows in the conditions.

    Any feasible point may then pass for an optimum. They are weighed by how far the states move,
    and by how far the inputs push them. That depends on neither the states' units nor their origin.
    """
    B = Stencil(jax.tree.map(jnp.abs, system.input_blocks), None, system.topology)
    moves = jnp.abs(jnp.diff(point.x, axis=0)) + B(jnp.abs(point.u))
    worth = system.topology.sum(jnp.abs(point.costate[1:]) * moves)
    return (cost > 0) & (worth > eps_of(cost) ** settings.INFLATED_EXP * cost)


def _peaks(field: Field, topology: Topology) -> Float[Array, " a"]:
    return topology.max(jnp.abs(field), (0, 2, 3))


def _sizes(field: Field, topology: Topology) -> Float[Array, " a"]:
    """None counts as less than 1, since a start is often zero (Dennis and Schnabel, 7.1)."""
    return jnp.maximum(_peaks(field, topology), 1)


class Restoration(NamedTuple):
    begun: Flag
    ongoing: Flag
    cost: Scalar  # of moving a component by its own size, in every cell and at every time

    @staticmethod
    def none(zero: Scalar) -> "Restoration":
        return Restoration(jnp.array(False), jnp.array(False), zero)

    @property
    def finished(self) -> Flag:
        return self.begun & ~self.ongoing

    def following(self, cost: Scalar) -> "Restoration":
        """It begins, or it ends. `cost` is the size of the cost's terms."""
        cost = jnp.where(self.begun, jnp.where(cost > 0, cost, 1), (1 + cost) / eps_of(cost))
        return Restoration(jnp.array(True), ~self.begun, cost)

    def point(self, point: Point) -> Point:
        return Point.of(point.primal, [jnp.where(self.ongoing, 0, each) for each in point.dual])

    def scaling(self, usual: Scaling, system: System, point: Point, cost: Scalar) -> Scaling:
        """`usual` has the Hessian's weights, and `cost` is the size of the cost's terms here."""
        topology, steps = system.topology, system.horizon
        states, count = _sizes(point.x, topology), steps * math.prod(topology.grid)

        def by_size(usual: Scaling) -> Scaling:
            Q, R = (self.cost / count / each**2 for each in (states, _sizes(point.u, topology)))
            return with_border_weights(usual._replace(Q=Q, R=R), system)

        # A state whose curvature vanishes by chance would have no penalty to hold it on its bounds.
        worth = jnp.minimum(_peaks(point.costate, topology) * states / steps, cost / count)
        Q = jnp.maximum(usual.Q, settings.LEAST_WEIGHT * worth / states**2)
        return when(self.begun, by_size, usual._replace(Q=Q))
