"""Whether holding the neighbours' states over a step makes a stable grid grow.

The eigenvalues of the plant and of the model are compared on the host. Along an axis on which the
cells are alike, the grid's size is not known, so that is done for waves of every length. Along one
on which they differ, it is done on the patch of cells where the model grows fastest.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Complex, Float

from .._grid.halo import Offset
from .._grid.stencil import CENTRE
from .._problem.parts import Dynamics
from .._problem.stages import ON_STATES

Cells = dict[Offset, Float[np.ndarray, "K N n n"]]

_WAVES = np.linspace(0, np.pi, 9)  # the phases between neighbours that are tried, with either sign
_PATCH = 200  # the most states in a patch
_STEPS = 300  # of the power method that finds it
_GROWTH = 1e-6  # in one step; less cannot be told from the rounding of a double eigenvalue
_MESSAGE = (
    "dt: expected one at which the explicit model is as stable as the plant; got {}, at which it "
    'grows although the plant does not. Give method="crank_nicolson", which is stable at any dt, '
    'or shorten dt. To have this model all the same, give method="zero_order_hold".'
)


def _is_cooperative(plant: Cells) -> bool:
    """If no state lowers another, as in diffusion, the model is stable just when the plant is."""
    own = np.eye(plant[CENTRE].shape[-1], dtype=bool)
    return all(np.all((M >= 0) | (own & (at == CENTRE))) for at, M in plant.items())


def _held(plant: Cells) -> Cells:
    """The model, in float64, for a plant whose unit of time is the step."""
    import scipy.linalg

    A, n = plant[CENTRE], plant[CENTRE].shape[-1]
    both = np.zeros((*A.shape[:2], 2 * n, 2 * n))
    both[..., :n, :n], both[..., :n, n:] = A, np.eye(n)
    own, mean = np.split(scipy.linalg.expm(both)[..., :n, :], 2, -1)
    return {at: own if at == CENTRE else mean @ M for at, M in plant.items()}


def _fastest_patch(model: Cells) -> tuple[slice, ...]:
    *grid, n, _ = model[CENTRE].shape
    x = np.random.default_rng(0).normal(size=(*grid, n))
    cells = max(_PATCH // n // (len(_WAVES) if 1 in grid else 1) ** 0.5, 4)
    rows = int(min(grid[0], max(cells**0.5, cells / grid[1])))
    sizes = rows, int(min(grid[1], cells / rows))
    for _ in range(_STEPS * (sizes != tuple(grid))):
        beside = np.pad(x, [(1, 1), (1, 1), (0, 0)])
        x = sum(
            np.einsum("knab,knb->kna", M, beside[1 + i :, 1 + j :][: grid[0], : grid[1]])
            for (i, j), M in model.items()
        )
        x = np.divide(x, np.abs(x).max() or 1)
    peak = np.unravel_index(np.abs(x).argmax(), x.shape)
    corner = np.clip(np.subtract(peak[:2], np.floor_divide(sizes, 2)), 0, np.subtract(grid, sizes))
    return tuple(slice(first, first + size) for first, size in zip(corner, sizes, strict=True))


def _matrices(blocks: Cells, alike: list[bool]) -> Complex[np.ndarray, "waves states states"]:
    """Those of the whole patch, one for each wave along the axes on which cells are alike."""
    *grid, n, _ = blocks[CENTRE].shape
    both_ways = np.r_[_WAVES, -_WAVES[1:-1]] if all(alike) else _WAVES
    phases = np.array(
        [*itertools.product(_WAVES if alike[0] else [0], both_ways if alike[1] else [0])]
    )
    whole = 0
    for at, M in blocks.items():
        shifts = [
            np.eye(size, k=0 if same else k) for size, same, k in zip(grid, alike, at, strict=True)
        ]
        dense = np.einsum("cd,cab->cadb", np.kron(*shifts), M.reshape(-1, n, n))
        whole = whole + np.exp(1j * phases @ at)[:, None, None] * dense.reshape(len(dense) * n, -1)
    return np.real_if_close(whole)


def _grows_falsely(given: dict[str, Array], held: dict[str, Array], dt: Array) -> np.bool_:
    def cells(blocks: dict[str, Array], scale: float) -> Cells:
        arrays = np.broadcast_arrays(*(np.asarray(M, float) for M in blocks.values()))
        whole = (scale * M.reshape((1,) * (5 - M.ndim) + M.shape) for M in arrays)
        return dict(zip(map(ON_STATES.__getitem__, blocks), whole, strict=True))

    plant, model = cells(given, float(dt)), cells(held, 1)
    if not all(np.isfinite(M).all() for M in model.values()) or _is_cooperative(plant):
        return np.False_
    # Of several times, the one with the strongest coupling stands for all.
    t = np.argmax(sum(np.abs(M).sum((1, 2, 3, 4)) for at, M in plant.items() if at != CENTRE))
    patch = _fastest_patch({at: M[t] for at, M in model.items()})
    alike = [size == 1 for size in plant[CENTRE].shape[1:3]]
    plant = {at: M[t][patch] for at, M in plant.items()}
    growth = np.abs(np.linalg.eigvals(_matrices(_held(plant), alike))).max(1)
    if growth.max() < 1 + _GROWTH:
        return np.False_
    rates = np.linalg.eigvals(_matrices(plant, alike)).real.max(1)
    # Where the plant grows in other waves, only a growth that outruns those is the model's fault.
    return np.any((rates < _GROWTH) & (np.log(growth + 1e-300) > max(rates.max(), 0) + _GROWTH))


def stable_dt(dt: Float[Array, ""], plant: Dynamics, held: Dynamics) -> Float[Array, ""]:
    """`dt`, or an error if `held`, the explicit model at that dt, grows and `plant` does not."""
    names = [name for name in ON_STATES if getattr(plant, name) is not None]
    if names == ["A"]:
        return dt
    blocks = [{name: getattr(part, name) for name in names} for part in (plant, held)]
    given = jax.lax.stop_gradient((blocks[0], blocks[1], dt))
    if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given)):
        if _grows_falsely(*given):
            raise ValueError(_MESSAGE.format(f"{float(given[-1]):g}"))
        return dt
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    grows = jax.pure_callback(_grows_falsely, flag, *given, vmap_method="sequential")
    return eqx.error_if(dt, grows, _MESSAGE.format("one"))
