"""More problems like those of `textbook`. They were first solved when the method was fixed.

Do not tune the solver on these. If one shows a fault, move it to `textbook` and write another.
"""

from cases.textbook import INF, PI, at, effort, kind_of, limits, squares, stepped, tracking


def _van_der_pol(xp, x, u, sides, data):
    return [data[0] * (1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]


def _goddard(xp, x, u, sides, data):
    """Height, speed and mass, in units of the planet's radius and gravity."""
    drag = 310 * data[0] * x[1] ** 2 * xp.exp(-500 * (x[0] - 1))
    return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * u[0]]


def _bead(xp, x, u, sides, data):
    """Distance, depth and speed on a wire, whose angle from the vertical is the input."""
    return [x[2] * xp.sin(u[0]), x[2] * xp.cos(u[0]), 9.81 * data[0] * xp.cos(u[0])]


def _chain(xp, x, u, sides, data):
    """The height and the length so far, along the span. The input is the slope."""
    return [u[0], data[0] * xp.sqrt(1 + u[0] ** 2)]


def _ball_and_beam(xp, x, u, sides, data):
    return [x[1], 0.714 * data[0] * (x[0] * x[3] ** 2 - 9.81 * xp.sin(x[2])), x[3], u[0]]


def _motor(xp, x, u, sides, data):
    """The armature's current and the speed, under the field's current."""
    return [(60 - 12.3 * x[0] - 0.25 * x[1] * u[0]) / 0.31, 130 * x[0] * u[0] - 700 * data[0]]


def _stall(xp, x, u, sides, data):
    """Garrard and Jordan's aircraft: angle of attack, pitch and pitch rate."""
    attack = -0.877 * x[0] + x[2] + 0.47 * x[0] ** 2 + 3.846 * x[0] ** 3 - 0.215 * u[0]
    moment = -4.208 * x[0] - 0.396 * x[2] - 0.47 * x[0] ** 2 - 3.564 * x[0] ** 3
    return [attack, x[2], moment + data[0] * (6.265 * x[0] ** 2 - 20.967) * u[0]]


def _orbit(xp, x, u, sides, data):
    """The radius, and the speeds outwards and onwards, under a thrust in each direction."""
    outwards = x[2] ** 2 / x[0] - 1 / x[0] ** 2 + data[0] * u[0]
    return [x[1], outwards, -x[1] * x[2] / x[0] + data[0] * u[1]]


def _glucose(xp, x, u, sides, data):
    """Bergman's: glucose in mg/dl, the action of insulin, and insulin in mU/l, by the minute."""
    action = -0.025 * x[1] + 1.3e-5 * data[0] * (x[2] - 15)
    return [-0.003 * (x[0] - 81) - x[1] * x[0], action, -0.09 * x[2] + u[0] / 12]


def _tumour(xp, x, u, sides, data):
    """Cells that grow by Gompertz's law, the drug, and the dose so far."""
    growth = 0.01 * data[0] * xp.log(1e12 / x[0]) - 0.008 * x[1]
    return [growth * x[0], u[0] - 0.27 * x[1], u[0]]


def _infection(xp, x, u, sides, data):
    """Healthy cells, infected ones and virus, in a cubic millimetre."""
    caught = 2.4e-5 * data[0] * (1 - u[0]) * x[0] * x[2]
    return [10 - 0.01 * x[0] - caught, caught - 0.24 * x[1], 100 * x[1] - 2.4 * x[2]]


def _fed_batch(xp, x, u, sides, data):
    """Moles of two reactants, and the volume."""
    reacting = 0.05 * data[0] * x[0] * x[1] / x[2]
    return [-reacting, 5 * u[0] - reacting, u[0]]


def _exchanger(xp, x, u, sides, data):
    """A hot stream runs east, and a cold one west. Coolant is also let into each section."""
    passed = 0.3 * data[0] * (x[0] - x[1])
    cold = 0.4 * (sides[1][1] - x[1]) + u[0] * (15 - x[1])
    return [0.5 * (sides[0][0] - x[0]) - passed, cold + passed]


def _column(xp, x, u, sides, data):
    """Trays of a binary mixture. Liquid comes from the west, vapour from the east, and a feed."""
    rising, leaving = (2.5 * share / (1 + 1.5 * share) for share in (sides[1][0], x[0]))
    return [sides[0][0] - x[0] + data[0] * (rising - leaving) + u[0] * (0.5 - x[0])]


def _mountain_car(xp, x, u, sides, data):
    return [x[1], 0.0015 * u[0] - 0.0025 * data[0] * xp.cos(3 * x[0])]


def _battery(xp, x, u, sides, data):
    """Its charge and its temperature in kelvin, under a current in amperes."""
    resistance = 0.03 * data[0] * xp.exp(2000 * (1 / x[1] - 1 / 298))
    return [u[0] / 9000, (resistance * u[0] ** 2 - 0.1 * (x[1] - 298)) / 45]


def _dams(xp, x, u, sides, data):
    """The volume, and the flow that is on its way to the next dam."""
    return [x[0] + 0.4 * data[0] + sides[0][1] - u[0], u[0]]


def _generators(xp, x, u, sides, data):
    pull = sum(xp.sin(other[0] - x[0]) for other in sides)
    return [x[1], 2 * data[0] * pull - 0.1 * x[1] + u[0]]


def _trailer(xp, x, u, sides, data):
    """A lorry that reverses: the trailer's offset and heading, and the angle at the hitch."""
    turning = -xp.sin(x[2]) / (8 * data[0])
    return [-xp.cos(x[2]) * xp.sin(x[1]), turning, -xp.tan(u[0]) / 3.6 - turning]


def _none(xp, x, *_):
    return 0 * x[0]


HELD_OUT = {
    "Van der Pol's oscillator": kind_of(
        stepped(_van_der_pol, 0.25), tracking([1, 1], [1], final=0), ([0, 0.7], [0.3, 1.2]),
        limits((-1, 1), ([-0.25, -INF], INF)), 40,
    ),
    "Goddard's rocket": kind_of(
        stepped(_goddard, 0.005), (_none, lambda xp, x: -x[0]), at(1, 0, 1),
        limits((0, 3.5), ([1, 0, 0.6], INF)), 40,
    ),
    "bead on a wire": kind_of(
        stepped(_bead, 0.05), (_none, lambda xp, x: -x[0]), ([0, 0, 0], [0, 0, 1]),
        limits((0, PI), (-INF, [INF, 2, INF])), 30,
    ),
    "hanging chain": kind_of(
        stepped(_chain, 0.025), (lambda xp, x, u: x[0] * xp.sqrt(1 + u[0] ** 2), _none),
        ([0.8, 0], [1.5, 0]), limits((-30, 30)), 40, goal=at(3, 4),
    ),
    "ball and beam": kind_of(
        stepped(_ball_and_beam, 0.1), tracking([10, 1, 1, 0.1], [0.1]),
        ([-0.9, -0.2, 0, 0], [0.9, 0.2, 0, 0]),
        limits((-4, 4), ([-1, -INF, -0.2, -INF], [1, INF, 0.2, INF])), 30,
    ),
    "motor": kind_of(
        stepped(_motor, 0.01), tracking([0, 1], [1], [0, 40], [1.5]), ([3, 0], [4.5, 20]),
        limits((0.2, 4), ([0, -INF], [5, INF])), 30,
    ),
    "aircraft, near a stall": kind_of(
        stepped(_stall, 0.1), tracking([0.25] * 3, [1]), ([0.3, 0, 0], [0.48, 0, 0]),
        limits((-0.2, 0.2)), 40,
    ),
    "orbit, raised": kind_of(
        stepped(_orbit, 0.15), effort(1, 1), at(1, 0, 1),
        limits((-0.12, 0.12), ([0.5, -INF, -INF], INF)), 35, 2, goal=at(1.5, 0, 1.5**-0.5),
    ),
    "insulin": kind_of(
        stepped(_glucose, 5.0), tracking([1, 0, 0], [0.1], [90, 0, 0], [16]),
        ([180, 0, 15], [320, 0, 15]), limits((0, 100), ([70, -INF, 0], INF)), 40,
    ),
    "chemotherapy": kind_of(
        stepped(_tumour, 2.0), (_none, lambda xp, x: xp.log(x[0])), ([1e9, 0, 0], [2e10, 0, 0]),
        limits((0, 20), ([1, 0, 0], [INF, 50, 300])), 40,
    ),
    "antiviral therapy": kind_of(
        stepped(_infection, 0.5), (lambda xp, x, u: 0.01 * x[2] + 20 * u[0] ** 2, _none),
        ([800, 10, 500], [1000, 60, 3000]), limits((0, 0.9), [0]), 40,
    ),
    "fed-batch reactor": kind_of(
        stepped(_fed_batch, 3.0), (_none, lambda xp, x: x[0]), ([1.5, 0, 1], [2.2, 0, 1]),
        limits((0, 0.02), (0, [INF, 0.4, 1.45])), 30,
    ),
    "heat exchanger": kind_of(
        stepped(_exchanger, 0.5), tracking([0.01, 0], [1], [50, 0], final=1), ([70, 20], [90, 40]),
        limits((0, 1), (-INF, [INF, 55])), 25, edge=[90, 20], grid=(1, 6),
    ),
    "distillation": kind_of(
        stepped(_column, 0.3), tracking([10], [0.1], [0.45]), ([0.05], [0.95]),
        limits((0, 2), (0, 1)), 25, edge=[0.3], grid=(1, 8),
    ),
    "mountain car": kind_of(
        stepped(_mountain_car, 4.0), effort(1), ([-0.6, 0], [-0.4, 0]),
        limits((-1, 1), ([-1.2, -0.07], [INF, 0.07])), 40, goal=([0.45, 0], [INF, 0.07]),
    ),
    "battery, charged": kind_of(
        stepped(_battery, 40.0), (lambda xp, x, u: squares(x, [1, 0], [0.9, 0]), _none),
        ([0.05, 285], [0.3, 303]), limits((0, 12), ([0, 200], [0.9, 313])), 35,
    ),
    "dams": kind_of(
        _dams, (lambda xp, x, u: 0.1 * u[0] ** 2 - u[0] * xp.sqrt(x[0]), lambda xp, x: -2 * x[0]),
        ([2, 0], [9, 1]), limits((0, 3), ([0.5, -INF], [10, INF])), 24, edge=[0, 0], grid=(1, 4),
    ),
    "generators, after a fault": kind_of(
        stepped(_generators, 0.15), tracking([1, 1], [0.5]), ([-1, -1], [1, 1]),
        limits((-0.5, 0.5)), 25, edge=[0, 0], grid=(3, 3),
    ),
    "trailer, reversed": kind_of(
        stepped(_trailer, 1.0), tracking([0.1, 1, 1], [1]), ([-8, -0.4, -0.2], [8, 0.4, 0.2]),
        limits((-0.6, 0.6), ([-INF, -INF, -0.7], [INF, INF, 0.7])), 45,
    ),
}  # fmt: skip
