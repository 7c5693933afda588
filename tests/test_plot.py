"""The plots show the data they are given."""

import importlib
import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxgrid as jg

FIELD = np.random.default_rng(0).normal(size=(6, 3, 4, 2))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_snapshots_share_a_labelled_scale():
    axes = jg.plot.snapshots(FIELD, 1, times=[0, 5], label="level")
    images = [ax.images[0] for ax in axes]
    np.testing.assert_array_equal(images[1].get_array(), FIELD[5, :, :, 1])
    assert images[0].get_clim() == images[1].get_clim() and sum(images[0].get_clim()) == 0
    assert images[0].colorbar.ax.get_ylabel() == "level"
    given = plt.subplots(2, 2)[1]
    assert jg.plot.snapshots(FIELD, axes=given) == list(given.ravel())


def test_booleans_masks_and_arrays_of_times():
    burning = FIELD > 0
    for times in (np.array([0, 5]), jnp.arange(0, 6, 5), range(0, 6, 5)):
        axes = jg.plot.snapshots(burning, times=times)
        np.testing.assert_array_equal(axes[1].images[0].get_array(), burning[5, :, :, 0])
        assert axes[1].get_title() == "t = 5" and axes[1].images[0].get_clim() == (0, 1)
    assert (
        jg.plot.cell_values(burning[0], 1).images[0].get_array().sum() == burning[0, ..., 1].sum()
    )
    assert len(jg.plot.trajectories(burning).lines) == 12
    image = jg.plot.cell_values(np.ma.array(FIELD, mask=burning)[0], 0).images[0]
    np.testing.assert_array_equal(image.get_array().mask, burning[0, ..., 0])
    for times in ([], [0.5], np.array([6]), np.ones((2, 2), int)):
        with pytest.raises(ValueError, match=r"times: expected integers in 0\.\.5"):
            jg.plot.snapshots(FIELD, times=times)


def test_the_animation_reaches_the_last_frame(tmp_path):
    ax = plt.subplots()[1]
    jg.plot.animate(FIELD, ax=ax).save(tmp_path / "run.gif", writer="pillow", dpi=20)
    np.testing.assert_array_equal(ax.images[0].get_array(), FIELD[-1, :, :, 0])


def test_trajectories_with_their_finite_bounds():
    ax = jg.plot.trajectories(FIELD, 1, cells=[(2, 3)], lower=-np.inf, upper=[1, 2])
    curve, bound = (line.get_ydata() for line in ax.lines)
    np.testing.assert_array_equal(curve, FIELD[:, 2, 3, 1])
    np.testing.assert_array_equal(bound, 2)
    assert len(jg.plot.trajectories(FIELD).lines) == 12


def test_convergence_and_cell_values():
    solution = jg.Solution(*[None] * 5, 2, None, history=np.array([1, 0.1, np.nan]))
    assert jg.plot.convergence({"ours": solution}).lines[0].get_ydata().tolist() == [1, 0.1]
    image = jg.plot.cell_values(FIELD[0] ** 2, 1).images[0]
    np.testing.assert_array_equal(image.get_array(), FIELD[0, :, :, 1] ** 2)


@pytest.mark.parametrize("values", [[-2, 0, 1], [3, 0, 1], [-3, 0, -1], [0, 0, 0]], ids=str)
def test_zero_is_light_and_a_scale_has_only_the_signs_of_its_data(values):
    image = jg.plot.cell_values([values]).images[0]
    assert min(image.to_rgba(0.0)[:3]) > 0.9
    low, high = image.get_clim()
    assert (low < 0) == (min(values) < 0) and (high > 0 or max(values) <= 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jg.plot.snapshots(FIELD, 2), "component: expected 0..1, got 2"),
        (lambda: jg.plot.snapshots(FIELD, times=[6]), "times: "),
        (lambda: jg.plot.snapshots(FIELD[0, 0]), "field: "),
        (lambda: jg.plot.trajectories(FIELD, cells=[(3, 0)]), "cells: "),
        (lambda: jg.plot.trajectories(FIELD, upper=[1, 2, 3]), "upper: "),
        (lambda: jg.plot.cell_values(FIELD[0]), "entry"),
        (lambda: jg.plot.convergence(jg.Solution(*[None] * 7)), "history=True"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "jaxgrid.plot", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxgrid.plot")


def test_a_band_holds_95_in_100_of_each_cells_draws():
    field = np.arange(24.0).reshape(3, 2, 2, 2)
    draws = field + np.linspace(-1, 1, 401)[1:-1].reshape(-1, 1, 1, 1, 1)
    ax = jg.plot.trajectories(field, 1, cells=[(0, 1), (1, 0)], draws=draws)
    for band, (i, j) in zip(ax.collections, [(0, 1), (1, 0)], strict=True):
        t, height = band.get_paths()[0].vertices.T
        np.testing.assert_allclose(np.abs(height - field[t.astype(int), i, j, 1]), 0.95)
    with pytest.raises(ValueError, match=r"draws: expected two or more .* \(3, 2, 2, 2\)"):
        jg.plot.trajectories(field, draws=field)
