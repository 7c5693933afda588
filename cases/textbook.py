"""Small nonlinear problems of the usual textbook kinds, in the units that their books use.

The figures are plausible, not measured. Each formula takes `jax.numpy` or `casadi`.
"""

from typing import NamedTuple

import numpy as np

import jaxgrid as jg
from cases.nonlinear import FAMILIES, Family, as_problem, rk4
from cases.reference import SIDES

INF, PI = np.inf, np.pi


class Kind(NamedTuple):
    family: Family
    horizon: int
    grid: tuple[int, int] = (1, 1)
    goal: tuple | None = None  # the least and the greatest final state


def stepped(slope, dt):
    """The dynamics of `slope(xp, x, u, sides, data)`, over one Runge-Kutta step."""

    def dynamics(xp, x, u, sides, data):
        return rk4(lambda x: slope(xp, x, u, sides, data), [x[k] for k in range(len(x))], dt)

    return dynamics


def squares(values, weights, centre=None):
    centre = centre or [0] * len(weights)
    return sum(w * (values[k] - centre[k]) ** 2 for k, w in enumerate(weights))


def tracking(Q, R, centre=None, steady=None, final=10):
    """A cost and a final cost."""
    return (
        lambda xp, x, u: squares(x, Q, centre) + squares(u, R, steady),
        lambda xp, x: final * squares(x, Q, centre),
    )


def effort(*R):
    return lambda xp, x, u: squares(u, R), lambda xp, x: 0 * x[0]


def limits(u, x=None):
    names = ["u_min", "u_max", "x_min", "x_max"]
    return dict(zip(names, [*u, *(x or ())], strict=False))


ABOUT_ONE = [0.8], [1.2]


def _tank(xp, x, u, sides, data):
    return [x[0] + 0.5 * (u[0] - 0.4 * data[0] * xp.sqrt(x[0]))]


def _four_tanks(xp, x, u, sides, data):
    """Johansson's, in cm and seconds."""
    out = [data[0] * a * xp.sqrt(1962 * x[k]) for k, a in enumerate([0.071, 0.057] * 2)]
    pumped = [2.3 * u[0], 2 * u[1], 1.3 * u[1], u[0]]
    flows = [out[2] - out[0], out[3] - out[1], -out[2], -out[3]]
    return [x[k] + 3 * (flows[k] + pumped[k]) / 30 for k in range(4)]


def _cone(xp, x, u, sides, data):
    """The state is the volume, which goes as the cube of the level."""
    return [x[0] + 0.4 * (u[0] - 0.3 * data[0] * x[0] ** (1 / 6))]


def _van_de_vusse(xp, x, u, sides, data):
    first = 50 * data[0] * x[0]
    return [-first - 10 * x[0] ** 2 + (10 - x[0]) * u[0], first - 100 * x[1] - x[1] * u[0]]


def _batch(xp, x, u, sides, data):
    """Two reactions in a row, whose temperature is the input."""
    first = 4000 * data[0] * xp.exp(-2500 / u[0]) * x[0] ** 2
    return [-first, first - 6.2e5 * xp.exp(-5000 / u[0]) * x[1]]


def _fermenter(xp, x, u, sides, data):
    """Cells and their substrate, which inhibits them in excess."""
    growth = 0.5 * data[0] * x[1] / (0.5 + x[1] + x[1] ** 2 / 20)
    return [(growth - u[0]) * x[0], u[0] * (10 - x[1]) - 2 * growth * x[0]]


def _catalyst(xp, x, u, sides, data):
    exchange = u[0] * (10 * data[0] * x[1] - x[0])
    return [exchange, -exchange - (1 - u[0]) * x[1]]


def _unicycle(xp, x, u, sides, data):
    return [data[0] * u[0] * xp.cos(x[2]), data[0] * u[0] * xp.sin(x[2]), u[1]]


def _car(xp, x, u, sides, data):
    """Place, heading and speed; the inputs accelerate and steer."""
    turning = x[3] * xp.tan(u[1]) / (2.7 * data[0])
    return [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), turning, u[0]]


def _train(xp, x, u, sides, data):
    return [x[1], (u[0] - 6 * x[1] ** 2) / (8e4 * data[0])]


def _rocket(xp, x, u, sides, data):
    """Height, speed and mass, in air that thins out."""
    drag = 0.02 * data[0] * x[1] ** 2 * xp.exp(-x[0] / 8000)
    return [x[1], (u[0] - drag) / x[2] - 9.81, -u[0] / 2000]


def _quadrotor(xp, x, u, sides, data):
    thrust = (u[0] + u[1]) / data[0]
    pulls = [-thrust * xp.sin(x[2]), thrust * xp.cos(x[2]) - 9.81, 12 * (u[0] - u[1])]
    return [x[3], x[4], x[5], *pulls]


def _convoy(xp, x, u, sides, data):
    """The gap ahead and the speed. A short gap lowers the drag."""
    drag = 4e-4 * data[0] * x[1] ** 2 * (1 - 4 / (8 + x[0]))
    return [sides[0][1] - x[1], u[0] - drag]


def _boat(xp, x, u, sides, data):
    """Zermelo's, across a current."""
    return [xp.cos(u[0]) + 0.6 * data[0] * xp.sin(PI * x[1] / 4), xp.sin(u[0])]


def _lander(xp, x, u, sides, data):
    return [x[1], u[0] / x[2] - 1.62, -u[0] / (3000 * data[0])]


def _satellite(xp, x, u, sides, data):
    """Euler's equations, with torques about two axes."""
    spin = [-0.8 * x[1] * x[2], 0.9 * x[2] * x[0], -0.4 * data[0] * x[0] * x[1]]
    return [spin[0] + u[0], spin[1] + u[1], spin[2]]


def _pendulum(xp, x, u, sides, data):
    return [x[1], -9.81 * data[0] * xp.sin(x[0]) - 0.1 * x[1] + u[0]]


def _cart_pole(xp, x, u, sides, data):
    sine, cosine, mass = xp.sin(x[1]), xp.cos(x[1]), 0.3 * data[0]
    push = (u[0] + mass * sine * (0.5 * x[3] ** 2 + 9.81 * cosine)) / (1 + mass * sine**2)
    return [x[2], x[3], push, -2 * (push * cosine + 9.81 * sine)]


def _crane(xp, x, u, sides, data):
    return [x[2], x[3], u[0], -(u[0] * xp.cos(x[1]) + 9.81 * xp.sin(x[1])) / (5 * data[0])]


def _arm(xp, x, u, sides, data):
    """Two links in a level plane."""
    bend, twist = 0.5 * data[0] * xp.cos(x[1]), 0.5 * data[0] * xp.sin(x[1])
    a, b, c = 2.5 + 2 * bend, 0.7 + bend, 0.7
    first, second = u[0] + twist * x[3] * (2 * x[2] + x[3]), u[1] - twist * x[2] ** 2
    size = a * c - b**2
    return [x[2], x[3], (c * first - b * second) / size, (a * second - b * first) / size]


def _magnet(xp, x, u, sides, data):
    """A ball below a coil, in metres and amperes."""
    return [x[1], 9.81 - 1e-3 * data[0] * (u[0] / x[0]) ** 2]


def _outbreak(xp, x, u, sides, data):
    caught = 0.35 * data[0] * (1 - u[0]) * x[0] * x[1]
    return [-caught, caught - 0.1 * x[1]]


def _vaccination(xp, x, u, sides, data):
    """The susceptible, exposed and infected of a town, in persons."""
    caught = 5e-6 * data[0] * x[0] * x[2]
    return [-caught - u[0] * x[0], caught - 0.25 * x[1], 0.25 * x[1] - 0.15 * x[2]]


def _fishing(xp, x, u, sides, data):
    eaten = data[0] * x[0] * x[1]
    return [x[0] - eaten - 0.4 * x[0] * u[0], eaten - x[1] - 0.2 * x[1] * u[0]]


def _heater(xp, x, u, sides, data):
    """Its power is the square of its voltage."""
    return [0.85 * x[0] + 0.1 * data[0] * u[0] ** 2]


def _furnace(xp, x, u, sides, data):
    """Radiating slabs, in kelvin and watts."""
    conducted = 20 * sum(other[0] - x[0] for other in sides)
    return [(u[0] + conducted - 4e-8 * data[0] * (x[0] ** 4 - 300.0**4)) / 2e4]


def _stage(xp, x, u, sides, data):
    """A stiffening spring, in metres and newtons."""
    return [x[1], (u[0] - 2e3 * data[0] * x[0] - 1e10 * x[0] ** 3 - 5 * x[1]) / 0.5]


def _converter(xp, x, u, sides, data):
    """A boost converter's current and voltage, under its duty cycle."""
    return [(12 - (1 - u[0]) * x[1]) / 1e-3, ((1 - u[0]) * x[0] - x[1] / (20 * data[0])) / 5e-4]


def _bistable(xp, x, u, sides, data):
    return [0.3 * sum(other[0] - x[0] for other in sides) + data[0] * (x[0] - x[0] ** 3) + u[0]]


def _savings(xp, x, u, sides, data):
    """Ramsey's: capital, less what is consumed."""
    return [0.9 * x[0] + data[0] * x[0] ** 0.3 - u[0]]


def kind_of(dynamics, costs, starts, bounds, horizon, inputs=1, edge=None, **more):
    family = Family(dynamics, *costs, inputs, ABOUT_ONE, starts, bounds, edge)
    return Kind(family, horizon, **more)


def at(*state):
    return list(state), list(state)


_CAR = limits(([-3, -0.6], [2, 0.6]), ([-INF] * 3 + [-3], [INF] * 3 + [8]))

# The solver was developed on these.
KINDS = {
    "tanks, filled from empty": kind_of(
        _tank, tracking([1], [0.1], [1], final=0), at(0), limits((0, 1), [0]), 10, grid=(1, 2)
    ),
    "tanks, drained": kind_of(
        _tank, tracking([1], [0.1], [0.005], final=0), ([0.3], [1.5]), limits((0, 1), [0]), 10,
        grid=(1, 2),
    ),
    "tanks, in cascade": Kind(FAMILIES["tanks"], 15, (3, 3)),
    "stirred reactors": Kind(FAMILIES["reactors"], 20, (2, 2)),
    "batch reactor": kind_of(
        stepped(_batch, 0.04), (lambda xp, x, u: 0 * u[0], lambda xp, x: -x[1]),
        ([0.9, 0], [1.1, 0]), limits((298, 398)), 25,
    ),
    "catalyst mixing": kind_of(
        stepped(_catalyst, 0.04), (lambda xp, x, u: 0 * u[0], lambda xp, x: x[0] + x[1]),
        at(1, 0), limits((0, 1)), 25,
    ),
    "unicycle, sideways": kind_of(
        stepped(_unicycle, 0.2), effort(1, 1), ([0, -0.5, 0], [0, 0.5, 0]),
        limits(([-1, -1.5], [1, 1.5])), 30, 2, goal=at(0, 1, 0),
    ),
    "car, turned on the spot": kind_of(
        stepped(_car, 0.5), effort(1, 1), at(0, 0, 0, 0), _CAR, 30, 2, goal=at(0, 0, PI / 2, 0)
    ),
    "train": kind_of(
        stepped(_train, 3.0), effort(1e-10), at(0, 0), limits((-8e4, 8e4), ([-INF, 0], [INF, 22])),
        40, goal=at(1800, 0),
    ),
    "rocket": kind_of(
        stepped(_rocket, 1.5), (lambda xp, x, u: 0 * u[0], lambda xp, x: -x[0]), at(0, 0, 100),
        limits((0, 4000), ([0, -INF, 60], INF)), 40,
    ),
    "quadrotor": kind_of(
        stepped(_quadrotor, 0.1), tracking([1, 1, 1, 0.1, 0.1, 0.1], [0.1, 0.1], None, [5, 5]),
        ([-3, -3, -1.5, -1, -1, -1], [3, 3, 1.5, 1, 1, 1]), limits((0, 10)), 25, 2,
    ),
    "convoy": kind_of(
        stepped(_convoy, 0.5), tracking([0.02, 0.1], [1], [6, 20]), ([10, 19], [30, 21]),
        limits((-4, 1), ([8, 0], [INF, 23])), 25, edge=[10, 20], grid=(1, 5),
    ),
    "pendulum, swung up": kind_of(
        stepped(_pendulum, 0.1), tracking([1, 0.1], [0.05], [PI, 0]), ([-0.3, 0], [0.3, 0]),
        limits((-4, 4)), 40,
    ),
    "cart and pole": kind_of(
        stepped(_cart_pole, 0.06), effort(0.01), ([-0.3, 0, 0, 0], [0.3, 0, 0, 0]),
        limits((-20, 20), ([-1.5, -INF, -INF, -INF], [1.5, INF, INF, INF])), 35,
        goal=at(0, PI, 0, 0),
    ),
    "pendulums, coupled": Kind(FAMILIES["pendulums"], 20, (3, 3)),
    "levitation": kind_of(
        stepped(_magnet, 0.004), tracking([1e6, 10], [1], [0.01, 0], [1]), ([0.007, 0], [0.016, 0]),
        limits((0, 3), ([0.003, -INF], [0.02, INF])), 30,
    ),
    "outbreak, with few beds": kind_of(
        stepped(_outbreak, 4.0), effort(1), ([0.95, 0.002], [0.99, 0.02]),
        limits((0, 0.8), (0, [1, 0.05])), 40,
    ),
    "epidemic, coupled": Kind(FAMILIES["epidemic"], 20, (3, 3)),
    "fishing": kind_of(
        stepped(_fishing, 0.3), tracking([1, 1], [0], [1, 1], final=1), ([0.4, 0.5], [0.7, 0.9]),
        limits((0, 1), [0]), 40,
    ),
    "heater": kind_of(
        _heater, tracking([1], [0.01], [5], final=0), ([0], [3]), limits((-3, 30)), 10
    ),
    "furnace": kind_of(
        stepped(_furnace, 10.0), tracking([1], [1e-6], [900]), ([290], [400]),
        limits((0, 1.2e5), (0, 920)), 25, edge=[300], grid=(2, 3),
    ),
    "positioning stage": kind_of(
        stepped(_stage, 0.002), tracking([1e12, 1], [1], [5e-4, 0]), ([-2e-4, 0], [2e-4, 0]),
        limits((-5, 5)), 30,
    ),
    "oscillators": Kind(FAMILIES["oscillators"], 20, (2, 2)),
    "savings": kind_of(
        _savings, (lambda xp, x, u: -xp.log(u[0]), lambda xp, x: 0 * x[0]), ([0.05], [5]),
        limits((0, INF), [0]), 25,
    ),
    "four tanks": kind_of(
        _four_tanks, tracking([1, 1, 0, 0], [0.01, 0.01], [12, 13, 0, 0]),
        ([1, 1, 0.5, 0.5], [18, 18, 4, 4]), limits((0, 10), (0, 20)), 30, 2,
    ),
    "conical tank": kind_of(
        _cone, tracking([1], [0.05], [0.6]), ([0], [0.05]), limits((0, 0.6), (0, 0.62)), 20
    ),
    "Van de Vusse's reactor": kind_of(
        stepped(_van_de_vusse, 0.002), tracking([0, 100], [1e-4], [0, 1.2], [30]),
        ([0, 0], [4, 1]), limits((0, 200), [0]), 30,
    ),
    "fermenter": kind_of(
        stepped(_fermenter, 0.15),
        (lambda xp, x, u: 0.5 * u[0] ** 2 - u[0] * x[0], lambda xp, x: -2 * x[0]),
        ([0.2, 2], [1.5, 9]), limits((0, 1), [0]), 40,
    ),
    "car, parked": kind_of(
        stepped(_car, 0.4), effort(1, 1), ([-1, 0, 0, 0], [1, 0, 0, 0]), _CAR, 30, 2,
        goal=at(0, 2.5, 0, 0),
    ),
    "boat": kind_of(
        stepped(_boat, 0.25),
        (lambda xp, x, u: 0.01 * u[0] ** 2, lambda xp, x: squares(x, [1, 1], [0, 4])),
        ([-1, 0], [1, 0]), limits((-PI, PI), ([-INF, 0], [INF, 4])), 24,
    ),
    "lander": kind_of(
        stepped(_lander, 2.0), (lambda xp, x, u: 0 * u[0], lambda xp, x: -x[2]),
        ([900, -40, 1400], [1500, -20, 1600]), limits((0, 6000), ([0, -INF, 1000], INF)), 35,
        goal=([0, -1, 1000], [0, 0, INF]),
    ),
    "satellite": kind_of(
        stepped(_satellite, 0.3), tracking([1, 1, 1], [0.5, 0.5]), ([0, 0, 0.5], [0, 0, 1.5]),
        limits((-0.5, 0.5)), 30, 2,
    ),
    "crane": kind_of(
        stepped(_crane, 0.3), effort(1), ([-2, -0.05, 0, 0], [2, 0.05, 0, 0]),
        limits((-1, 1), ([-INF, -0.12, -2.5, -INF], [INF, 0.12, 2.5, INF])), 45,
        goal=at(15, 0, 0, 0),
    ),
    "arm": kind_of(
        stepped(_arm, 0.08), effort(1, 1), ([-1, -1, 0, 0], [0, 1, 0, 0]), limits((-8, 8)), 30, 2,
        goal=at(1.5, 1, 0, 0),
    ),
    "vaccination": kind_of(
        stepped(_vaccination, 2.0),
        (lambda xp, x, u: x[2] + 5e5 * u[0] ** 2, lambda xp, x: 10 * x[2]),
        ([9e4, 0, 10], [1e5, 0, 500]), limits((0, 0.05), [0]), 40,
    ),
    "converter": kind_of(
        stepped(_converter, 1e-4), tracking([0.01, 1], [0.1], [0, 24], [0.5]), at(0, 0),
        limits((0, 0.9), ([0, -INF], [12, INF])), 40,
    ),
    "bistable medium": kind_of(
        stepped(_bistable, 0.25), tracking([1], [0.5], [1]), ([-1.1], [-0.7]), limits((-0.9, 0.9)),
        25, edge=[0], grid=(3, 3),
    ),
}  # fmt: skip


def spring(horizon):
    """A damped, stiffening spring is brought to rest by a bang-bang force, within ten seconds."""

    def slope(xp, x, u, sides, data):
        return [x[1], u[0] - data[0] * x[0] - 0.3 * x[0] ** 3 - 0.1 * x[1]]

    costs, starts = tracking([1, 0], [1e-4], final=0), ([1.5, 0], [2, 0])
    goal = [-0.01, -0.01], [0.01, 0.01]
    return kind_of(
        stepped(slope, 10 / horizon), costs, starts, limits((-0.5, 0.5)), horizon, goal=goal
    )


def draw(kind, seed):
    """A problem and a start."""
    family, rng = kind.family, np.random.default_rng(seed)
    x0, data = (
        rng.uniform(*ends, (*kind.grid, len(ends[0]))) for ends in (family.starts, family.data)
    )
    bounds = dict(family.bounds)
    for name, free, last in zip(("x_min", "x_max"), (-INF, INF), kind.goal or (), strict=False):
        bounds[name] = np.full((kind.horizon + 1, 1, 1, len(last)), bounds.get(name, free), float)
        bounds[name][-1] = last
    boundary = jg.Boundary(**dict.fromkeys(SIDES, family.edge))
    return as_problem(family, data, kind.horizon, bounds=jg.Bounds(**bounds), boundary=boundary), x0
