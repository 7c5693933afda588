"""The success test, which the manual states in full.

Each component of each optimality condition is compared with the terms that are summed in it: over
the whole plan, and again in each cell and at each time on its own, and more loosely in each
entry. The data can excuse a little more, but a huge datum no more than the others do.

A point can pass that just by being huge, as on the way to an unbounded cost. So the duality gap,
which is the error in the cost, has to be small beside the data as well.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.blocks import (
    Field,
    Scalar,
    diagonal,
    largest,
    magnitude,
    materialise,
    smallest,
    total,
)
from .._linalg.fields import pad_time
from .._ocp.border import Border
from .._ocp.limits import Limits, Multipliers
from .._ocp.system import BORDER, Point, System
from .._topology.grid import Topology
from .._topology.mass import harmless_amplification
from .scaling import Scaling

# One number for each component of each condition: n on x, m on u, and n in the dynamics.
Sizes = Float[Array, " components"]
# For each of those, one number for each time 0..T, and then one for each of a device's cells.
# In an `Accuracy`, one more follows for each entry of a border.
Groups = Float[Array, "components groups"]

# The share of the cost's gradient at which a costate counts. Without any, a costate of zero could
# not pass. At their whole size, one heavy weight would cost the inputs of lighter cells their
# digits. This is about the root of float32's rounding. Beyond 1, only what the usual weights give
# counts, so that a huge linear cost or a heavy weight excuses nothing.
_CANCELLED = 3e-4
# A usual weight is at most this many times the inputs', or 1.
_HEAVIEST = 1e6
# Data of one size differs by up to this factor by chance.
_ALIKE = 10


def component_norms(fields: Iterable[Array], topology: Topology) -> Sizes:
    return topology.max(jnp.concatenate([magnitude(f, (0, 2, 3)) for f in fields]), ())


def _by_time(
    sizes: Sequence[Field], times: int, topology: Topology
) -> Float[Array, "components times"]:
    """A field with fewer times repeats its last."""
    peaks = (jnp.max(field, (2, 3)).T for field in sizes)  # noqa: TID251
    padded = [jnp.pad(each, [(0, 0), (0, times - each.shape[1])], "edge") for each in peaks]
    return topology.max(jnp.vstack(padded), ())


def by_cell(sizes: Sequence[Field]) -> Float[Array, "components cells"]:
    peaks = jnp.vstack([jnp.max(field, 0) for field in sizes])  # noqa: TID251
    return peaks.reshape(len(peaks), -1)


def grouped(sizes: Point, topology: Topology) -> Groups:
    """The largest at each time, and in each cell. It may drop NaN."""
    fields = list(sizes.grid)
    return jnp.hstack([_by_time(fields, len(sizes.x), topology), by_cell(fields)])


def magnitudes(point: Point) -> Point:
    return jax.tree.map(jnp.abs, point)


def with_size_of(size: Field, datum: Field) -> Field:
    """`size + abs(datum)`. XLA would move that `abs` out of the loops, and store a copy."""
    return jnp.maximum(size + datum, size - datum)


def at_each_entry(groups: Groups, like: Point) -> Point:
    """The smaller of the numbers for each entry's time, and for its cell."""
    ends, times, border = np.cumsum([field.shape[1] for field in like.grid]), len(like.x), []
    if like.border is not None:
        groups, rows = jnp.split(groups, [groups.shape[1] - like.border.size], 1)
        border = [rows[row].reshape(like.border.shape) for row in (0, ends[1])]

    def spread(rows: Groups, field: Field) -> Field:
        by_time = rows[:, : len(field)].T[..., None, None]
        return jnp.minimum(by_time, rows[:, times:].reshape(1, *field.shape[1:]))

    return Point(*map(spread, jnp.split(groups, ends), like.grid), *border)


def term_sizes(
    system: System, rhs: Point, point: Point, most: Field | float, weights: Float[Array, " n"]
) -> Point:
    """The sum of the magnitudes of the terms in `rhs - system(point)`.

    A state or a costate is itself a sum, and is known only as well as its terms, which may cancel.
    So it counts at their size where that is larger: a state up to `most`, and a costate in part.
    """
    system = jax.tree.map(jnp.abs, dataclasses.replace(system, remainder=None, output_states=None))
    sizes, border = magnitudes(point), system.border
    x, u, costate = sizes.grid
    moved = pad_time(system.A(x[:-1]) + system.driven(u), 1, 0)
    moved = moved if border is None else moved + border.driven(sizes.border)
    moving = materialise(with_size_of(moved, rhs.costate))
    primal = jnp.maximum(x, jnp.minimum(moving, most)), *sizes.primal[1:]
    Hx, Hu, *own = system.hessian(*primal)
    if border is not None:
        Hx, Hu = map(jnp.add, (Hx, Hu), border.pulled(sizes.nu))
    gradients = materialise(with_size_of(Hx, rhs.x))
    # A state near its reference has two terms of this size.
    usual = jnp.maximum(2 * weights[None, :, None, None] * primal[0], 1 / _CANCELLED)
    cancelled = _CANCELLED * jnp.minimum(gradients, usual)
    later = jnp.maximum(costate, cancelled)[1:]
    carried = materialise(pad_time(system.A_transposed(later), 0, 1))
    effective = jnp.maximum(costate, cancelled + carried)
    on_u = materialise(with_size_of(Hu + system.driven_transposed(effective[1:]), rhs.u))
    terms = Point(
        gradients + carried + system.arrived_transposed(costate), on_u, moving + system.arrived(x)
    )
    if border is None:
        return terms
    return terms._replace(
        border=with_size_of(own[0] + border.on_inputs(effective, sizes.nu) + sizes.nu, rhs.border),
        nu=with_size_of(border.sums(*primal) + border.of_totals(sizes.border), rhs.nu),
    )


class DataSize(NamedTuple):
    """What moves a plan away from zero: the right-hand side, and limits that exclude zero.

    The cost's weights convert it to the units of each condition.
    """

    largest: Sizes
    quietest: Sizes  # the largest at the time that has the least, of those that have any
    # `largest`, up to 1 or to data like that of the quietest time and the quietest component of a
    # cell. So a huge datum does not loosen conditions that it is absent from.
    ordinary: Sizes
    disturbance: Float[Array, ""]  # the root of what the largest of x0 and the offsets would cost
    weights: Float[Array, " n"]  # the usual ones of the states
    # `largest` and `quietest` again, for a border's stationarity and for its equations.
    border: Float[Array, "2 2 border"] | None = None

    @staticmethod
    def blank(system: System) -> "DataSize":
        """Zeros, in its shapes."""
        (n, m), border = system.B.shape[1:3], system.border
        zero = jnp.zeros(2 * n + m, system.B.dtype)
        more = border and jnp.zeros((2, 2, border.diagonal.size), zero.dtype)
        return DataSize(zero, zero, zero, zero[0], zero[:n], more)

    @staticmethod
    def of(rhs: Point, limits: Limits, scaling: Scaling, topology: Topology) -> "DataSize":
        scales, (n, m) = scaling.scales(), (len(scaling.Q), len(scaling.R))
        nearest = {key: jnp.abs(jnp.clip(0, *limit[:2])) for key, limit in limits.items()}
        demanded = nearest.pop(BORDER, None)
        scaled = [size / getattr(scales, key) for key, size in nearest.items()]
        fields = [*magnitudes(rhs.grid), *scaled]
        sizes = jnp.hstack(
            [
                _by_time(fields, len(rhs.x), topology),
                by_cell([jnp.broadcast_to(f, (*f.shape[:2], *rhs.x.shape[2:])) for f in fields]),
            ]
        )
        sizes = sizes.at[: 2 * n + m].multiply(jnp.concatenate(list(scales.grid), None)[:, None])
        sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
        sizes, series = jnp.split(sizes, [len(rhs.x)], 1)
        each_time = largest(sizes, 0)
        if demanded is not None:
            more = jnp.stack([rhs.border * scales.border, rhs.nu * scales.nu, demanded * scales.nu])
            each_time = jnp.append(each_time, topology.norm(jnp.where(jnp.isfinite(more), more, 0)))
        most = largest(each_time)
        least = smallest(jnp.where(each_time > 0, each_time, most))
        back = 1 / jnp.concatenate(list(scales.grid), None)
        common = jnp.minimum(least, -topology.max(jnp.where(series > 0, -series, -most)))
        ordinary = jnp.minimum(most * back, jnp.maximum(_ALIKE * common * back, 1))
        usual = jnp.minimum(scaling.Q, _HEAVIEST * jnp.maximum(smallest(scaling.least_R), 1))
        disturbance = largest(sizes[n + m : 2 * n + m])
        found = DataSize(most * back, least * back, ordinary, disturbance, usual)
        if demanded is None:
            return found
        back = 1 / jnp.stack([scales.border.ravel(), scales.nu.ravel()])
        return found._replace(border=jnp.stack([most * back, least * back]))


# No size counts as less than this share of `DataSize.ordinary`. Zero has no relative accuracy to
# ask for, and each further digit costs steps wherever a plan dies away across the grid.
_FLOOR = 1e-6
# A cell or time on its own may have this many times the tolerance. Cells that are alike differ by
# about as much by chance, while an iterative method spreads its error evenly over them.
_LOCAL = 10
# A single entry may have 1 / eps ** _ENTRY times the tolerance, and counts as at least the second
# share of `DataSize.ordinary`. So huge terms in its cell and at its time cannot excuse it either.
_ENTRY, _ENTRY_FLOOR = 0.4, 1e-2
# The duality gap may be this many times the tolerance: it sums the errors of a whole plan.
_GAP = 100
# In roundings of its terms: the least that a residual can be made, and the most that is not worth
# correcting if it passes.
_ROUNDING, _NOISE = 2, 16
# A guess is dropped if its residual is this many times that of zero. A shifted plan is worth
# keeping although its last step is far off.
_GUESS_LIMIT = 1e3


class Tolerance(NamedTuple):
    rtol: float | Array
    atol: float | Array

    def floor(self, like: Array) -> Scalar:
        """`atol` as one number."""
        return largest(jnp.asarray(self.atol, like.dtype))

    def allowed(self, scale: Array) -> Array:
        # Numbers near underflow have no relative accuracy to ask for.
        return self.atol + self.rtol * scale + 100 * jnp.finfo(scale.dtype).tiny


class Accuracy(eqx.Module):
    """Residuals, and what each is compared with. The last row is the duality gap's.

    Anything that is not finite makes every size infinite, and so fails every test here.
    """

    sizes: Groups
    scale: Groups
    norms: Sizes  # the largest of each row of `sizes`, over all devices
    peaks: Sizes  # and of `scale`
    entry: Scalar  # the largest share of a single residual in what it is compared with
    topology: Topology = eqx.field(static=True)
    # A border's entries have columns of their own at the end, and this for their `peaks`.
    border: Groups | None = None
    entry_scale: Point | None = None  # what each single residual is compared with

    @property
    def residual(self) -> Scalar:
        return (
            largest(self.norms[:-1]) if self.border is None else self.topology.max(self.sizes[:-1])
        )

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.norms[0])

    def _entry_excess(self, tolerance: Tolerance) -> Scalar:
        return jnp.fmin(self.entry / tolerance.rtol, self.residual / tolerance.floor(self.entry))

    def excess(self, tolerance: Tolerance) -> Scalar:
        """At most 1 if the tolerance is met."""
        excess = self.topology.max(self.sizes / tolerance.allowed(self.scale))
        return jnp.fmax(excess, self._entry_excess(tolerance))

    def relative(self, norms: Sizes) -> Scalar:
        """The largest of a residual's components, over the largest terms in the whole plan."""
        count = len(self.peaks) - 1
        return largest(norms[:count] / self.peaks[:count])

    def error(self, tolerance: Tolerance, sizes: Groups | None = None) -> Scalar:
        """A measure of progress: `relative`, for the residuals that fail by more than rounding.

        It goes on falling while small cells converge, after the large ones have.
        """
        sizes = self.sizes if sizes is None else sizes
        rounding = _ROUNDING * jnp.finfo(sizes.dtype).eps * self.scale
        done = sizes <= jnp.maximum(tolerance.allowed(self.scale), rounding)
        peaks = self.peaks[:, None]
        if self.border is not None:
            peaks = jnp.hstack(
                [jnp.tile(peaks, sizes.shape[1] - self.border.shape[1]), self.border]
            )
        return self.topology.max(jnp.where(done, 0, sizes / peaks))

    def defects(self, residual: Point) -> Scalar:
        """`relative`, for the equations alone."""
        terms = self.peaks[-residual.x.shape[1] - 1 : -1]
        found = largest(component_norms((residual.costate,), self.topology) / terms)
        if self.border is None:
            return found
        return jnp.maximum(found, self.topology.norm(residual.nu.ravel() / self.border[-2]))

    def allowed(self, tolerance: Tolerance, like: Point) -> Point:
        """The residual that each condition may have."""
        return at_each_entry(tolerance.allowed(self.scale), like)

    def noise(self, like: Point) -> Point:
        """One rounding of the terms of each condition."""
        return at_each_entry(jnp.finfo(self.scale.dtype).eps * self.scale, like)

    def less_noise(self, residual: Point, tolerance: Tolerance, whole_cells: bool = False) -> Point:
        """Without the entries that pass and are only rounding, unless there are no others.

        Correcting those would spill errors of their size into conditions whose own terms are tiny.
        With `whole_cells`, a cell or time loses none unless all of its conditions pass.
        """
        assert self.entry_scale is not None
        allowed = tolerance.allowed(self.scale)
        noise = jnp.minimum(_NOISE * jnp.finfo(allowed.dtype).eps * self.scale, allowed / 2)
        passed = jnp.all((self.sizes <= allowed)[:-1], 0, keepdims=True)
        others = ~self.topology.all(passed) | (self._entry_excess(tolerance) > 1)
        noise = at_each_entry(jnp.where(others & (passed | (not whole_cells)), noise, 0), residual)

        def kept(field: Field, noise: Field, scale: Field) -> Field:
            own = jnp.maximum(tolerance.rtol * scale, tolerance.floor(scale)) / 2
            return jnp.where(jnp.abs(field) <= jnp.minimum(noise, own), 0, field)

        return jax.tree.map(kept, residual, noise, self.entry_scale)

    def beats_zero(self, rhs: Point) -> Bool[Array, ""]:
        """Whether the point is worth starting from."""
        zero = self.relative(component_norms(rhs, self.topology))
        return self.relative(self.norms) < _GUESS_LIMIT * zero


class BoundTerms(NamedTuple):
    """What bounds add to the conditions."""

    multipliers: Multipliers
    distance: Field | None  # of x from where its multiplier puts it
    delta: Field | float  # how far that is beyond a soft bound


class _Gap(NamedTuple):
    """Each is over the point's size. That makes the gap a mean residual, which `atol` can bound."""

    size: Scalar
    cost: Scalar | float  # the size of its terms
    shares: Sizes | float  # of each component in the point
    border: Array | None = None  # those of a border's variables, and of their multipliers


def _judged(
    sizes: Groups,
    terms: Groups,
    gap: _Gap,
    entry: Scalar,
    data: DataSize,
    like: Point,
    topology: Topology,
) -> Accuracy:
    """The test itself: what each residual is compared with."""
    times, peaks = len(like.x), topology.max(terms, 1)
    floor = _FLOOR * data.ordinary[:, None]
    # A plan that only dies away needs no more digits at its end than its data has.
    local = _LOCAL * terms.at[:, :times].max(data.quietest[:, None])
    scale = jnp.maximum(jnp.minimum(peaks[:, None], local), floor)
    cost = _GAP * gap.cost + jnp.sum(gap.shares * floor[:, 0])

    sizes = jnp.vstack([sizes, jnp.full_like(sizes[0], gap.size)])
    scale = jnp.vstack([scale, jnp.full_like(scale[0], cost)])
    # A NaN anywhere in the residual has reached the gap.
    sound = topology.all(jnp.isfinite(sizes) & jnp.isfinite(scale))
    sizes = jnp.where(sound, sizes, jnp.inf)
    scale = jnp.where(sound, scale + jnp.finfo(scale.dtype).tiny, 1)
    norms, peaks = topology.max(jnp.stack([sizes, scale]), 2)
    return Accuracy(sizes, scale, norms, peaks, entry, topology)


def _with_border(
    grid: Accuracy, border: Border, errors: Point, terms: Point, gap: _Gap, data: DataSize
) -> Accuracy:
    """The same test for each of a border's entries, with its row of v or y for the component."""
    assert data.border is not None and gap.border is not None
    own = terms.border, terms.nu
    sizes, each, peaks = (
        jnp.stack(pair).reshape(2, -1)
        for pair in ((errors.border, errors.nu), own, list(map(border.row_peaks, own)))
    )
    most, quietest = data.border
    most = jnp.minimum(most, 1)
    scale = jnp.maximum(jnp.minimum(peaks, _LOCAL * jnp.maximum(each, quietest)), _FLOOR * most)
    sound = grid.finite & grid.topology.all(jnp.isfinite(sizes) & jnp.isfinite(scale))
    # The gap may hold what the least residuals add to it, as for the grid. Where limits and a total
    # fix every input, the multipliers can be all there is to a derivative's solution.
    more = jnp.where(sound, _FLOOR * grid.topology.sum(gap.border * most), 0)
    grid = dataclasses.replace(
        grid, scale=grid.scale.at[-1].add(more), peaks=grid.peaks.at[-1].add(more)
    )
    tiny, n = jnp.finfo(scale.dtype).tiny, terms.x.shape[1]

    def rows(pair: Array, gap: Array) -> Groups:
        """Stationarity goes in the rows of x and u, and the equations in those of the dynamics."""
        counts = len(grid.peaks) - n - 1, n, 1
        kinds = zip((*pair, gap), counts, strict=True)
        return jnp.vstack([jnp.broadcast_to(a, (count, pair.shape[1])) for a, count in kinds])

    sizes = jnp.hstack([grid.sizes, rows(sizes, grid.norms[-1])])
    scale = jnp.hstack([grid.scale, rows(jnp.where(sound, scale + tiny, 1), grid.peaks[-1])])
    peaks = rows(jnp.where(sound, jnp.maximum(peaks, most) + tiny, 1), grid.peaks[-1])
    sizes, norms = (jnp.where(sound, each, jnp.inf) for each in (sizes, grid.norms))
    return Accuracy(sizes, scale, norms, grid.peaks, grid.entry, grid.topology, peaks)


def accuracy_of_zero(rhs: Point, data: DataSize, topology: Topology) -> Accuracy:
    """That of the point zero, without bounds."""
    sizes, gap = grouped(magnitudes(rhs), topology), total(topology.sum(0 * field) for field in rhs)
    return _judged(sizes, sizes, _Gap(gap, 0.0, 1.0), jnp.zeros_like(gap), data, rhs, topology)


def _entry_scale(terms: Point, data: DataSize) -> Point:
    kind, ends = jnp.finfo(terms.x.dtype), np.cumsum([field.shape[1] for field in terms.grid])
    least = [part[None, :, None, None] for part in jnp.split(data.ordinary, ends[:-1])]
    if data.border is not None:
        least += list(jnp.minimum(data.border[0], 1).reshape(2, *terms.border.shape))
    least = Point(*(_ENTRY_FLOOR * floor + kind.tiny / kind.eps**2 for floor in least))
    return jax.tree.map(lambda a, b: float(kind.eps) ** -_ENTRY * jnp.maximum(a, b), terms, least)


def _cost_of_rounding(system: System, terms: Groups) -> Scalar | float:
    """An output in which huge states cancel is known only to their rounding, and so is its cost."""
    if not system.augmented.outputs:
        return 0.0
    weights = system.topology.max(diagonal(system.Q), (0, 2, 3))
    rounding = jnp.finfo(terms.dtype).eps * system.topology.max(terms[-len(weights) :], 1)
    return jnp.sum(jnp.where(system.is_output, weights * rounding**2, 0))


def _duality_gap(
    rhs: Point,
    data: DataSize,
    point: Point,
    residual: Point,
    bounds: BoundTerms,
    unseen: Scalar | float,
    topology: Topology,
) -> _Gap:
    """`unseen` is an error in the cost that the residual does not show."""
    gap = total(jnp.sum(a * b) for a, b in zip(point, residual, strict=True))
    # Within a sum, huge entries that cost nothing cancel, and so excuse no gap.
    active = [(getattr(point, key), y) for key, y in bounds.multipliers.items()]
    work = [jnp.sum(a * b) for a, b in [*zip(point, rhs, strict=True), *active]]
    work = topology.sum(jnp.stack(work), ())
    # These sum to -2 J, less its constant. What cancels between them counts only in part.
    cost = jnp.maximum(jnp.abs(jnp.sum(work)), jnp.sum(jnp.abs(work)) * (_LOCAL / _GAP))
    if bounds.distance is not None:
        y = bounds.multipliers["x"]
        gap -= jnp.sum(y * bounds.distance)
        point = point._replace(costate=jnp.abs(point.costate) + jnp.abs(y))
    amounts = topology.sum(jnp.concatenate([jnp.sum(jnp.abs(f), (0, 2, 3)) for f in point]), ())
    size = jnp.maximum(jnp.sum(amounts), jnp.finfo(amounts.dtype).tiny ** 0.5)
    # The terms can all vanish, as where a steady input offsets a load at no cost.
    cost = cost / size + data.disturbance * (data.disturbance / size)
    found = _Gap(
        (jnp.abs(topology.sum(gap)) + unseen) / size, cost, amounts[: len(data.largest)] / size
    )
    if point.border is None:
        return found
    return found._replace(border=jnp.abs(jnp.stack([point.border, point.nu])).reshape(2, -1) / size)


@eqx.filter_jit
def accuracy_of(
    system: System,
    rhs: Point,
    data: DataSize,
    point: Point,
    residual: Point,
    bounds: BoundTerms = BoundTerms({}, None, 0.0),
    *,
    linearised: bool = False,
) -> Accuracy:
    """Say whether the system stands for a nonlinear one, whose Jacobians may be huge by chance."""
    topology, (times, n) = system.topology, point.x.shape[:2]
    multiplied = {
        k: with_size_of(jnp.abs(y), getattr(rhs, k)) for k, y in bounds.multipliers.items()
    }
    errors, states = magnitudes(residual), data.largest[-n:]
    most = 0 if linearised else states[None, :, None, None]
    fields = term_sizes(system, rhs._replace(**multiplied), point, most, data.weights)
    in_rows = dataclasses.replace(system, mass=jax.tree.map(jnp.abs, system.mass)).arrived
    if bounds.distance is not None:
        # The bounds on x count among its dynamics.
        delta, distance = (in_rows(jnp.abs(each)) for each in (bounds.delta, bounds.distance))
        fields = fields._replace(costate=fields.costate + delta)
        errors = errors._replace(costate=jnp.maximum(errors.costate, distance))
    if system.mass is not None and (amplification := system.mass.amplification) is not None:
        # The mass matrix magnifies a defect, and also one that is hidden in its terms' rounding.
        share = jnp.minimum(harmless_amplification(point.x.dtype) / amplification, 1)
        hidden = jnp.where(share < 1, jnp.finfo(share.dtype).eps * fields.costate, 0)
        errors = errors._replace(costate=jnp.maximum(errors.costate, hidden))
        fields = fields._replace(costate=share * fields.costate)
    terms = grouped(fields, topology)
    if linearised:
        # The terms of a defect count only up to the size of that state in that cell, or the data's.
        own = by_cell([in_rows(jnp.abs(point.x))])
        states = jnp.minimum(states, jnp.maximum(topology.max(own), 1))
        terms = terms.at[-n:, times:].min(jnp.maximum(own, states[:, None]))
    unseen = _cost_of_rounding(system, terms)
    gap = _duality_gap(rhs, data, point, residual, bounds, unseen, topology)
    scale = _entry_scale(fields, data)
    entry = topology.max(jnp.stack([jnp.max(a / b) for a, b in zip(errors, scale, strict=True)]))  # noqa: TID251
    found = _judged(grouped(errors, topology), terms, gap, entry, data, point, topology)
    if system.border is not None:
        found = _with_border(found, system.border, errors, fields, gap, data)
    return dataclasses.replace(found, entry_scale=scale)
