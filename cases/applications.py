"""Applications in the units that their engineers use. Each gives a problem and its x0.

The figures are plausible, not measured.
"""

import numpy as np

import jaxgrid as jg
from cases.hard_problems import Case
from cases.random_problems import SIDES

INF = np.inf


def building(K: int = 8, N: int = 10, T: int = 48) -> Case:
    """Heat rooms at the least cost over a day: a linear program in half hours, °C, W and euros.

    The state is the air's temperature and the structure's.
    """
    rng, hours, dt = np.random.default_rng(0), np.arange(T + 1) / 2, 1800.0
    air, structure = rng.uniform(4e5, 8e5, (K, N)), rng.uniform(4e6, 9e6, (K, N))  # J/K
    wall, window, surface = 25.0, 20.0, 250.0  # W/K
    A, B, side = np.zeros((K, N, 2, 2)), np.zeros((K, N, 2, 1)), np.zeros((K, N, 2, 2))
    A[..., 0, :] = np.array([-4 * wall - window - surface, surface]) / air[..., None]
    A[..., 1, :] = np.array([surface, -surface]) / structure[..., None]
    B[..., 0, 0], side[..., 0, 0] = 1 / air, wall / air
    outdoors = 3 - 4 * np.cos(2 * np.pi * (hours[:-1] - 4) / 24)
    offset = (window * outdoors[:, None, None] / air)[..., None] * np.array([1, 0])
    rooms = jg.discretise(jg.Dynamics(A, B, offset=offset, **dict.fromkeys(SIDES, side)), dt)
    tariff = np.where((hours[:-1] % 24 >= 7) & (hours[:-1] % 24 < 21), 0.32, 0.14)  # euro/kWh
    occupied = (hours % 24 >= 8) & (hours % 24 <= 18)
    least = np.stack([np.where(occupied, 20.0, 15.0), np.full(T + 1, -INF)], -1)
    problem = jg.GridLQ(
        rooms,
        jg.Cost(0, 0, r=(tariff * dt / 3.6e6).reshape(T, 1, 1, 1)),
        grid=(K, N),
        horizon=T,
        boundary=jg.Boundary(**dict.fromkeys(SIDES, outdoors[:, None, None] * np.ones(2))),
        bounds=jg.Bounds(u_min=0, u_max=3000, x_min=least[:, None, None], x_max=[24, INF]),
    )
    return problem, np.full((K, N, 2), 17.0)


def reservoirs(K: int = 6, N: int = 8, T: int = 48) -> Case:
    """Cascades of hydro plants sell power by the hour, in m³, m³/s and euros.

    The state is the volume and the last hour's outflow. The inputs are turbine flow and spill.
    """
    rng, hour = np.random.default_rng(1), 3600.0
    full = rng.uniform(2e6, 2e7, (K, N))
    turbine = 40.0 * np.arange(1, K + 1)[:, None] * rng.uniform(0.8, 1.3, (K, N))
    megawatts = 8.8e-3 * rng.uniform(20, 90, (K, N))  # for each m³/s
    price = 70 + 35 * np.sin(2 * np.pi * (np.arange(T) - 8) / 24) + 5 * rng.normal(size=T)
    inflow = rng.uniform(10, 30, (K, N))
    dynamics = jg.Dynamics(
        A=[[1, 0], [0, 0]],
        B=[[-hour, -hour], [1, 1]],
        north=[[0, hour], [0, 0]],
        offset=hour * inflow[..., None] * np.array([1, 0]),
    )
    least = np.stack([0.2 * full, np.full((K, N), 5.0)], -1) * np.ones((T + 1, 1, 1, 1))
    least[-1, ..., 0] = 0.6 * full
    bounds = jg.Bounds(
        u_min=0,
        u_max=np.stack([turbine, np.full((K, N), INF)], -1),
        x_min=least,
        x_max=np.stack([full, np.full((K, N), INF)], -1),
    )
    revenue = (price[:, None, None] * megawatts)[..., None] * np.array([1, 0])
    problem = jg.GridLQ(
        dynamics, jg.Cost(0, [0.01, 0], r=-revenue), grid=(K, N), horizon=T, bounds=bounds
    )
    return problem, np.stack([0.6 * full, inflow], -1)


def platoons(K: int = 3, N: int = 20, T: int = 50) -> Case:
    """Strings of lorries follow leaders that brake, in m, m/s and m/s², five times a second.

    The state is the gap ahead, the speed and the acceleration, which lags behind its command.
    """
    rng, dt = np.random.default_rng(2), 0.2
    lag = rng.uniform(0.3, 0.7, (K, N))
    A, B = np.zeros((K, N, 3, 3)), np.zeros((K, N, 3, 1))
    A[..., 0, 1], A[..., 1, 2], A[..., 2, 2], B[..., 2, 0] = -1, 1, -1 / lag, 1 / lag
    ahead = np.outer([1, 0, 0], [0, 1, 0])
    leader = np.zeros((T, K, 3))
    leader[..., 1] = np.maximum(22 - 3.5 * dt * np.arange(T)[:, None], rng.uniform(8, 14, K))
    problem = jg.GridLQ(
        jg.discretise(jg.Dynamics(A, B, west=ahead), dt),
        jg.Cost([0.05, 0, 0], 1, x_ref=[12, 0, 0]),
        grid=(K, N),
        horizon=T,
        boundary=jg.Boundary(west=leader),
        bounds=jg.Bounds(u_min=-5, u_max=1, x_min=[8, 0, -INF], x_max=[INF, 25, INF]),
    )
    return problem, np.array([12.0, 22, 0]) + rng.normal(size=(K, N, 3)) * np.array([1, 0.2, 0])


def plate(K: int = 16, N: int = 16, T: int = 60) -> Case:
    """Bring the middle of an aluminium plate to 400 K by heating its rim, in K, W and seconds."""
    capacity, conductance, cooling, dt = 4.9, 1.2, 0.01, 0.8  # of a 2 cm cell, in J/K and W/K
    rim = np.ones((K, N, 1, 1))
    rim[1:-1, 1:-1] = 0
    neighbours = np.pad(np.ones((K, N)), 1)
    neighbours = sum(np.roll(neighbours, s, a) for s in (1, -1) for a in (0, 1))[1:-1, 1:-1]
    dynamics = jg.Dynamics(
        -(conductance * neighbours[..., None, None] + cooling) / capacity,
        rim / capacity,
        offset=cooling * 293 / capacity,
        **dict.fromkeys(SIDES, np.full((1, 1), conductance / capacity)),
    )
    middle = np.zeros((K, N, 1, 1))
    middle[K // 4 : -(K // 4), N // 4 : -(N // 4)] = 1
    problem = jg.GridLQ(
        jg.discretise(dynamics, dt),
        jg.Cost(middle, 1e-4, x_ref=400),
        grid=(K, N),
        horizon=T,
        bounds=jg.Bounds(u_min=0, u_max=150, x_max=480),
    )
    return problem, np.full((K, N, 1), 293.0)


def power_grid(K: int = 10, N: int = 10, T: int = 40) -> Case:
    """Hold the frequency after a loss of generation, in rad, Hz and MW. Half the buses can help.

    The state is the angle, the frequency error and the power that the governor has added.
    """
    rng, dt = np.random.default_rng(3), 0.05
    inertia, line, damping = rng.uniform(150, 400, (K, N)), 300.0, 120.0  # MW s/Hz, MW/rad, MW/Hz
    lines = np.pad(np.ones((K, N)), 1)
    lines = sum(np.roll(lines, s, a) for s in (1, -1) for a in (0, 1))[1:-1, 1:-1]
    A, B, side = np.zeros((K, N, 3, 3)), np.zeros((K, N, 3, 1)), np.zeros((K, N, 3, 3))
    A[..., 0, 1], A[..., 2, 2], B[..., 2, 0] = 2 * np.pi, -2, 2 * (rng.random((K, N)) < 0.5)
    A[..., 1, :] = (
        np.stack(np.broadcast_arrays(-line * lines, -damping, 1), -1) / inertia[..., None]
    )
    side[..., 1, 0] = line / inertia
    lost = 60 * (rng.random((K, N)) < 0.15)
    offset = -(lost / inertia)[..., None] * np.array([0, 1, 0])
    problem = jg.GridLQ(
        jg.discretise(
            jg.Dynamics(A, B, offset=offset, **dict.fromkeys(SIDES, side)),
            dt,
            method="zero_order_hold",
        ),
        jg.Cost([0, 1e4, 0], 1e-2),
        grid=(K, N),
        horizon=T,
        bounds=jg.Bounds(u_min=-40, u_max=40, x_min=[-INF, -0.05, -INF], x_penalty=1e7),
    )
    return problem, np.zeros((K, N, 3))


def mirror(K: int = 14, N: int = 14, T: int = 30) -> Case:
    """Shape a membrane mirror with an actuator under one cell in four, in m, m/s and N."""
    mass, tension, damping, dt = 2e-6, 50.0, 4e-3, 4e-5
    pull = np.array([[0, 0], [tension / mass, 0]])
    driven = (np.arange(K)[:, None] % 2 == 0) & (np.arange(N) % 2 == 0)
    dynamics = jg.Dynamics(
        [[0, 1], [-4 * tension / mass, -damping / mass]],
        driven[..., None, None] * np.array([[0], [1 / mass]]),
        **dict.fromkeys(SIDES, pull),
    )
    rows, columns = (np.sin(np.pi * k * np.arange(1, s + 1) / (s + 1)) for k, s in [(1, K), (2, N)])
    shape = 5e-7 * np.outer(rows, columns)[..., None] * np.array([1, 0])
    cost = jg.Cost([1e18, 0], 1e6, x_ref=shape)
    return jg.GridLQ(jg.discretise(dynamics, dt), cost, grid=(K, N), horizon=T), np.zeros((K, N, 2))


APPLICATIONS = {
    function.__name__.replace("_", " "): function
    for function in (building, reservoirs, platoons, plate, power_grid, mirror)
}
