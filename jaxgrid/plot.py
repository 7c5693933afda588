"""Pictures of fields, trajectories and convergence. They need Matplotlib.

Each function draws on the axes it is given, or on a new figure, and returns them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from . import Solution
from ._api.shapes import masked_as_nan

try:
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxgrid.plot needs Matplotlib. Install it with `pip install matplotlib`, or install "
        "jaxgrid with its `plot` extra."
    ) from error

__all__ = ["animate", "cell_values", "convergence", "snapshots", "trajectories"]


def _numbers(values: Any) -> np.ndarray:
    """Floats, with NaN for what is masked. True is 1."""
    return np.asarray(masked_as_nan(values), float)


def _component(field: Any, component: int) -> Float[np.ndarray, "time K N"]:
    if isinstance(field, tuple) and any(np.ndim(part) == 4 for part in field):
        raise ValueError(
            f"field: expected one array, got a tuple of {len(field)}. Choose one, as in sol.y[0]."
        )
    field = _numbers(field)
    if field.ndim == 3:
        field = field[..., None]
    if field.ndim != 4:
        raise ValueError(
            f"field: expected shape (time, K, N, a) or (time, K, N); got {field.shape}."
        )
    if not -field.shape[-1] <= component < field.shape[-1]:
        raise ValueError(f"component: expected 0..{field.shape[-1] - 1}, got {component}.")
    return field[..., component]


def _new_axes(ax: Axes | None, size: tuple[float, float] = (6, 3.4)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _legend(ax: Axes) -> None:
    """Beside the axes, since the lines may leave no corner free."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _colours(values: np.ndarray) -> dict[str, Any]:
    """A scale that is lightest nearest zero: red above it and blue below, or just one of those."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if min(-low, high) > 0.02 * (high - low):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if low == high:
        low, high = min(low, 0), max(high, 0) if high else 1
    return {"cmap": "Reds" if high >= -low else "Blues_r", "vmin": low, "vmax": high}


def _image(ax: Axes, values: np.ndarray, colours: dict[str, Any]) -> Any:
    image = ax.imshow(values, interpolation="nearest", **colours)
    ax.set(xlabel="column", ylabel="row")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    return image


def snapshots(
    field: Float[ArrayLike, "time K N a"],
    component: int = 0,
    *,
    times: Sequence[int] | Int[ArrayLike, " count"] | None = None,
    label: str | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """One component of a field at several times, side by side on one colour scale.

    Args:
        field: Such as `sol.x` or `sol.u`.
        component: The index into its last axis.
        times: The times to show; by default five, evenly spaced, or one for each of `axes`.
        label: The colour bar's label.
        axes: One for each time.
    """
    values = _component(field, component)
    panels = None if axes is None else list(np.ravel(np.array(axes, object)))
    if times is None:
        count = min(5, len(values)) if panels is None else len(panels)
        times = np.linspace(0, len(values) - 1, count).round().astype(int)
    shown = np.asarray(times)
    if not (
        shown.ndim == 1
        and shown.dtype.kind in "iu"
        and np.isin(shown, range(len(values))).all()
        and shown.size
    ):
        raise ValueError(f"times: expected integers in 0..{len(values) - 1}, got {times}.")
    times = [int(t) for t in shown]
    if panels is None:
        size = (2 * len(times) + 1, 0.9 + 1.6 * min(values.shape[1] / values.shape[2], 2))
        row = plt.subplots(1, len(times), figsize=size, squeeze=False, layout="compressed")[1][0]
        panels = list(row)
    if len(panels) != len(times):
        raise ValueError(f"axes: expected {len(times)}, one for each time, got {len(panels)}.")
    colours = _colours(values[list(times)])
    images = [_image(ax, values[t], colours) for ax, t in zip(panels, times, strict=True)]
    for ax, t in zip(panels, times, strict=True):
        ax.set_title(f"t = {t}")
        ax.label_outer()
    panels[0].figure.colorbar(images[0], ax=panels, label=label or f"component {component}")
    return panels


def animate(
    field: Float[ArrayLike, "time K N a"],
    component: int = 0,
    *,
    label: str | None = None,
    interval: float = 100,
    ax: Axes | None = None,
) -> FuncAnimation:
    """One component of a field as an animation, with `interval` milliseconds between frames.

    It returns the animation instead of the axes: `.save("run.gif")` it, or show its
    `.to_jshtml()` in a notebook.
    """
    values = _component(field, component)
    axes = _new_axes(ax, (4.4, 3.6))
    image = _image(axes, values[0], _colours(values))
    figure: Any = axes.get_figure(root=True)
    figure.colorbar(image, ax=axes, label=label or f"component {component}")

    def draw(t: int) -> list:
        image.set_data(values[t])
        return [image, axes.set_title(f"t = {t}")]

    return FuncAnimation(figure, draw, frames=len(values), interval=interval)


def _band(draws: Any, shape: tuple[int, ...], component: int) -> Float[np.ndarray, "2 time K N"]:
    draws = _numbers(draws)
    if draws.shape[1:] != shape or len(draws) < 2:
        raise ValueError(
            f"draws: expected two or more of the field's shape {shape}, along a first axis; got "
            f"shape {draws.shape}."
        )
    # With this rule, a further draw falls within the band 95% of the time, from 39 draws on.
    ends = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return np.stack([_component(end, component) for end in ends])


def trajectories(
    field: Float[ArrayLike, "time K N a"],
    component: int = 0,
    *,
    cells: Sequence[tuple[int, int]] | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    draws: Float[ArrayLike, "count time K N a"] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One component of each cell over time, with its bounds dashed and any error band shaded.

    Args:
        field: Such as `sol.x` or `sol.u`.
        component: The index into its last axis.
        cells: The (row, column) pairs to draw and name; by default all, unnamed.
        lower: A bound in any shape that `Bounds` takes, such as `problem.bounds.u_min`.
        upper: Likewise.
        draws: From `Estimator.sample`. Each cell then gets a band that holds 95% of its
            distribution, which takes 39 draws or more; fewer give their whole range.
        label: The vertical axis' label.
        ax: Where to draw.
    """
    values = _component(field, component)
    grid = values.shape[1:]
    chosen = list(np.ndindex(grid)) if cells is None else list(cells)
    if not chosen or not all(0 <= i < grid[0] and 0 <= j < grid[1] for i, j in chosen):
        raise ValueError(f"cells: expected (row, column) pairs within {grid}, got {cells}.")
    rows, columns = np.transpose(chosen)
    limits = []
    for name, bound in [("lower", lower), ("upper", upper)]:
        if bound is not None:
            try:
                full = _component(np.broadcast_to(_numbers(bound), np.shape(field)), component)
            except ValueError as error:
                raise ValueError(
                    f"{name}: expected a shape that broadcasts to the field's {np.shape(field)}, "
                    f"got {np.shape(bound)}."
                ) from error
            distinct = np.unique(full[:, rows, columns], axis=1).T
            limits += [
                np.where(np.isfinite(v), v, np.nan) for v in distinct if np.isfinite(v).any()
            ]
    band = None if draws is None else _band(draws, np.shape(field), component)
    ax, alpha = _new_axes(ax), max(len(rows) ** -0.3, 0.1)
    if cells is None:
        lines = ax.plot(values[:, rows, columns], color="C0", linewidth=0.8, alpha=alpha)
    else:
        lines = [ax.plot(values[:, i, j], label=f"cell ({i}, {j})")[0] for i, j in chosen]
    if band is not None:
        for line, (i, j) in zip(lines, chosen, strict=True):
            style = {"color": line.get_color(), "alpha": 0.3 * alpha, "linewidth": 0}
            ax.fill_between(np.arange(len(values)), band[0, :, i, j], band[1, :, i, j], **style)
    for index, limit in enumerate(limits):
        ax.plot(limit, "--", color="black", linewidth=1, label=None if index else "bounds")
    ax.set(xlabel="time step", ylabel=label or f"component {component}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if limits or cells is not None:
        _legend(ax)
    return ax


def convergence(solutions: Solution | Mapping[str, Solution], *, ax: Axes | None = None) -> Axes:
    """The residual after each step, of one solution or of several by name.

    Each must come from a solver with `history=True`.
    """
    named = solutions if isinstance(solutions, Mapping) else {None: solutions}
    histories = {name: getattr(solution, "history", None) for name, solution in named.items()}
    if any(history is None or history.ndim != 1 for history in histories.values()):
        raise ValueError(
            "solutions: expected single solutions with a history, but one has none. Solve with "
            "a solver such as jg.Auto(history=True)."
        )
    ax = _new_axes(ax)
    for name, solution in named.items():
        steps = int(solution.steps)
        residuals = np.asarray(histories[name])[:steps]
        ax.semilogy(np.arange(1, steps + 1), residuals, ".-" if steps < 50 else "-", label=name)
    ax.set(xlabel="step", ylabel="residual (max-norm)")
    if isinstance(solutions, Mapping):
        _legend(ax)
    return ax


def cell_values(
    values: Float[ArrayLike, "K N ..."],
    entry: int | tuple[int, ...] | None = None,
    *,
    label: str = "value",
    ax: Axes | None = None,
) -> Axes:
    """One number for each cell, such as a learned weight or a gradient.

    Args:
        values: `(K, N)`, or a vector or matrix for each cell.
        entry: Which entry of each cell's vector or matrix to show; by default its only one.
        label: The colour bar's label.
        ax: Where to draw.
    """
    array = _numbers(values)
    index = (0,) * (array.ndim - 2) if entry is None else tuple(np.atleast_1d(entry))
    fits = len(index) == array.ndim - 2 and all(
        0 <= k < s for k, s in zip(index, array.shape[2:], strict=True)
    )
    if not fits or (entry is None and array[0, 0].size > 1):
        raise ValueError(
            f"values and entry: expected shape (K, N, ...) and an index into the rest; "
            f"got {array.shape} and {entry}."
        )
    shown = array[:, :, *index]
    ax = _new_axes(ax, (4.4, 3.4))
    ax.figure.colorbar(_image(ax, shown, _colours(shown)), ax=ax, label=label)
    return ax
