"""`save` and `load`."""

import json
import os
import re
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.reference import random_problem, stack

PINNED = Path(__file__).parent / "data" / "saved_1.npz"


def everything():
    """What `saved_1.npz` holds. That file is never written again."""
    one = np.ones((1, 1))
    dynamics = jg.Dynamics(2 * one, 3 * one, west=4 * one, south=5 * one, offset=6.0)
    parts = {"boundary": jg.Boundary(west=[7.0]), "bounds": jg.Bounds(u_min=-8, x_max=np.inf)}
    problem = jg.GridLQ(dynamics, jg.Cost(9.0, [10], r=11.0), grid=(1, 2), horizon=3, **parts)
    x, u, steps = jnp.full((4, 1, 2, 1), 12.0), jnp.full((3, 1, 2, 1), 13.0), jnp.int32(14)
    result = jax.tree.map(jnp.asarray, jg.RESULTS.infeasible)
    solvers = [jg.Auto(rtol=1e-3), jg.Schwarz((2, 3), 0), jg.NBJM(4), jg.PCG(jg.NestedJacobi(4, 1))]
    solvers += [jg.PCG(kind()) for kind in (jg.Feedback, jg.TimeLine, jg.Spectral, jg.Riccati)]
    return {
        "mpc": jg.MPC(problem, solver=solvers[1], throw=False, rate_penalty=15.0),
        "plan": jg.Solution(x, u, -x, x[0, 0, 0, 0], result, steps, u[0, 0, 0, 0], None, -u),
        "run": jg.Rollout(x, u, result, steps),
        "weights": (jg.DiagonalWeight(jnp.ones(2, jnp.bfloat16)), jg.FullWeight(one)),
        "layout": jg.Layout(((1, 0),), ((1, 0),)),
        "solvers": solvers,
        "notes": {"manifest": jnp.arange(2), "rate": 0.5, "name": "plate", "none": None},
    }


def assert_same(found, expected):
    assert eqx.tree_equal(found, expected, typematch=True)
    weak = [[getattr(a, "weak_type", 0) for a in jax.tree.leaves(t)] for t in (found, expected)]
    assert weak[0] == weak[1]


def test_the_pinned_file_opens():
    assert_same(jg.load(PINNED), everything())


def test_round_trips(tmp_path):
    problem = random_problem(0, bounds=jg.Bounds(u_min=-1.0))[0]
    batch = jax.tree.map(jnp.asarray, stack(problem, problem))
    clashing = {"manifest": jnp.ones(2), "a.b": jnp.ones(1), "a": {"b": jnp.zeros(1)}}
    for value in [everything(), batch, clashing, problem]:
        jg.save(tmp_path / "file", value)
        assert_same(jg.load(str(tmp_path / "file")), value)
    assert os.listdir(tmp_path) == ["file"]
    with np.load(tmp_path / "file", allow_pickle=False) as arrays:
        assert arrays["bounds.u_min"] == -1 and "bounds.u_max" not in arrays
    jg.save(tmp_path / "file", problem.shard(jax.make_mesh((1, 2), ("rows", "columns"))))
    assert_same(jg.load(tmp_path / "file"), problem)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    jg.save(tmp_path / "file", 1)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jg.save(tmp_path / "file", 2)
    assert jg.load(tmp_path / "file") == 1 and os.listdir(tmp_path) == ["file"]


def test_damage_anywhere_is_refused(tmp_path):
    path = tmp_path / "file"
    jg.save(path, jg.Cost(np.arange(4.0), 1.0))
    whole = path.read_bytes()
    for end, byte in enumerate(whole):
        for broken in [whole[:end], whole[:end] + bytes([byte ^ 1 << end % 8]) + whole[end + 1 :]]:
            path.write_bytes(broken)
            with pytest.raises(ValueError, match=r"path: expected a file from jg\.save"):
                jg.load(path)


def test_an_old_file_is_refused_or_read_rightly_if_it_is_damaged(tmp_path):
    path, whole = tmp_path / "file", PINNED.read_bytes()
    headers = [found.start() + 10 for found in re.finditer(rb"'shape': \(\d", whole)]
    for place in [*headers, *range(len(whole) - 400, len(whole), 13)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            found = jg.load(path)
        except ValueError as error:
            assert "path: expected" in str(error)
        else:
            assert place not in headers
            assert_same(found, everything())


@pytest.mark.parametrize("count", [1, 10**14])
def test_a_header_has_to_match_its_array(count, tmp_path):
    node = {"array": "a", "dtype": "float64", "weak": False}
    np.savez(
        tmp_path / "file.npz",
        manifest=json.dumps({"format": "jaxgrid", "version": 1, "value": node}),
    )
    with zipfile.ZipFile(tmp_path / "file.npz", "a") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (count,)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(16))
    with pytest.raises(ValueError, match=f"claims {8 * count} bytes, where it has 16"):
        jg.load(tmp_path / "file.npz")


def test_saving_over_a_file_keeps_its_permissions(tmp_path):
    jg.save(path := tmp_path / "file", 1)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        jg.save(path, mode)
        assert path.stat().st_mode & 0o777 == mode == jg.load(path)


def test_keys_that_numpy_would_confuse(tmp_path):
    keys = ["x0", "x0.npy", "x0.npy.npy", "manifest.npy", "a\0b", "a\0c"]
    value = {key: jnp.full(2, float(index), float) for index, key in enumerate(keys)}
    jg.save(tmp_path / "file", value)
    assert_same(jg.load(tmp_path / "file"), value)
    with np.load(tmp_path / "file") as arrays:
        assert len({arrays[name].tobytes() for name in arrays}) == len(keys) + 1


def test_the_pinned_file_with_a_checksum_and_a_guess_opens():
    expected = jg.Guess(np.asfortranarray(np.arange(6.0).reshape(1, 2, 3)), 7.0)
    assert_same(jg.load(PINNED.with_name("guess_1.npz")), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "newer jaxgrid, and holds format 2"),
        ({"value": {"class": "Future", "fields": {}}}, "newer jaxgrid, and holds a Future"),
        ({"value": {"class": "Cost", "fields": {"Z": 1}}}, "newer jaxgrid, and holds Cost.Z"),
        ({"format": "other"}, "another program's"),
    ],
)
def test_a_newer_or_foreign_file_is_refused(change, message, tmp_path):
    manifest = {"format": "jaxgrid", "version": 1, "value": None} | change
    np.savez(tmp_path / "file.npz", manifest=json.dumps(manifest))
    with pytest.raises(ValueError, match=message):
        jg.load(tmp_path / "file.npz")


def test_mistakes_are_named(tmp_path):
    with pytest.raises(ValueError, match="tree_deserialise_leaves"):
        jg.load(PINNED.with_name("format_1.eqx"))
    with pytest.raises(TypeError, match=r"value\.plant: expected .* got a function"):
        jg.save(tmp_path / "file", {"plant": everything})
    with pytest.raises(TypeError, match="path: expected a file's name, got a Cost"):
        jg.save(jg.Cost(1, 1), tmp_path / "file")
    with pytest.raises(TypeError, match="Save outside jit"):
        jax.jit(lambda x: jg.save(tmp_path / "file", x))(1.0)
    with pytest.raises(FileNotFoundError, match="path: expected a folder"):
        jg.save(tmp_path / "absent" / "file", 1)


def test_rounding_to_float32_is_not_silent(float32):
    with pytest.warns(UserWarning, match="float64, now float32"):
        assert jg.load(PINNED)["mpc"].problem.dynamics.A.dtype == np.float32


def test_nor_is_that_of_python_numbers(tmp_path):
    jg.save(tmp_path / "file", jg.Cost(0.1, 1e-50))
    with jax.enable_x64(False), pytest.warns(UserWarning, match="Q .float64, now float32"):
        jg.load(tmp_path / "file")


def test_integers_that_jax_cannot_hold_come_back_whole(float32, tmp_path):
    jg.save(tmp_path / "file", value := {"small": np.int64(7), "large": np.int64(2**40)})
    assert {name: int(a) for name, a in jg.load(tmp_path / "file").items()} == value


@pytest.mark.parametrize("dtype", ["m8[s]", np.longdouble, jnp.float8_e5m2, jnp.int4])
def test_what_could_not_be_loaded_is_not_saved(dtype, tmp_path):
    jg.save(tmp_path / "file", 1)
    with pytest.raises(TypeError, match=r"value\.0: expected an array of Booleans or of numbers"):
        jg.save(tmp_path / "file", [np.ones(2, dtype)])
    assert jg.load(tmp_path / "file") == 1


def test_a_sound_file_is_not_blamed_for_a_fault_of_the_device():
    refused = pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed host-to-device")
    with refused, jax.transfer_guard("disallow_explicit"):
        jg.load(PINNED)
