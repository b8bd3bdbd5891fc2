"""Saved chains: the same answers after loading, and refusal of any file that is not ours."""

import contextlib
import hashlib
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shrunk_chains import boxed_chain

import sparsemc as sm
from sparsemc import payoffs as P

VERSION_1 = Path(__file__).parents[1] / "data" / "chain-v1.npz"
VERSION_2 = VERSION_1.with_name("chain-v2.npz")
# Chains that version 0.1.0 saved in format 1, with the answers that it gave for them.
RELEASED = VERSION_1.with_name("version-1")
RELEASED_ANSWERS = json.loads((RELEASED / "answers.json").read_text())
EULER = sm.BlackScholes(100, 0.2, 0.05, 0.02).euler(0.7, 3)
PLANE = sm.BlackScholes([100, 90], [0.2, 0.3], 0.05, [0.01, 0.04], corr=0.5).euler(1, 2)
KERNEL = sm.MartingaleKernel(lambda k, x, z: x * np.exp(0.1 * z) / np.cosh(0.1), 100, 3)
THREE_STATES = [90, 100, 110]
LAZY = [[1, 0, 0], [0.25, 0.5, 0.25], [0, 0, 1]]
CHAINS = {
    "dual": lambda: sm.build_chain(EULER, 30),
    "matched": lambda: sm.build_chain(EULER, 30, scheme="matched"),
    "primal": lambda: sm.build_chain(EULER, 30, scheme="primal"),
    "tree": lambda: sm.build_chain(EULER, noise=sm.Measure([-2, 0.5], [0.2, 0.8]), scheme="tree"),
    "plane": lambda: sm.build_chain(PLANE, 60, noise=sm.QuantizedGaussian(9, product=True)),
    "kernel": lambda: sm.build_chain(KERNEL, 5, noise=sm.Rademacher()),
    "infinite bounds": lambda: sm.build_chain(sm.CEV(100, 2, 0.5).euler(1, 2), 20),
    "shrunk": lambda: boxed_chain(EULER, 20, sm.TruncatedGaussian(4), 60, 150),
    "fixed": lambda: sm.build_chain(EULER, 40, grids="fixed", scheme="matched"),
    "shared": lambda: sm.Chain([[100]] + [THREE_STATES] * 4, [[[0.25, 0.5, 0.25]]] + [LAZY] * 3),
    "no steps": lambda: sm.Chain([[1, 2, 3]], [], [0.1, 0.2, 0.7]),
    "own": lambda: sm.Chain(
        [[[1], [2]], [[0], [3], [3]]],
        [np.float32([[0.1, 0.2, 0.7], [0, 0.3, 0.7]])],
        times=[-0.5, 0.1],
        rate=0.3,
    ),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
coarse = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")


def put(s):
    return np.maximum(100 - s.reshape(len(s), -1).min(axis=1), 0)


def answers(chain):
    found = [chain.price(P.Bermudan(put)), chain.expect(put), chain.martingale_defect, repr(chain)]
    found += [chain.scheme, chain.excess_variance, [repr(noise) for noise in chain.noises]]
    arrays = [chain.times, chain.simulate(20, 0), chain.marginal(-1).weights, *chain.grids]
    arrays += [matrix.toarray() for matrix in chain.transitions]
    if chain.scheme:
        bounds = chain.error_bounds()
        found += [repr(bounds), bounds.best.doob]
        arrays += [bounds.best.rms, chain.shrunk, np.asarray(chain.unmatched, float)]
    return found + [(array.shape, array.tobytes()) for array in arrays]


def sealed(arrays):
    """The checksum, as docs/saving.md describes it."""
    arrays = {name: np.asarray(array) for name, array in arrays.items() if name != "sha256"}
    total = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        total.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode() + array.tobytes())
    return arrays | {"sha256": total.hexdigest()}


def stored(path=VERSION_1):
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def with_member(name, content, compression=zipfile.ZIP_STORED):
    out = io.BytesIO()
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(out, "w", compression) as new:
        for member in old.namelist():
            new.writestr(member, content if member == f"{name}.npy" else old.read(member))
    return out.getvalue()


def npy(descr, shape, data=b""):
    out = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        out, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return out.getvalue() + data


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "chain.npz"


@pytest.fixture(scope="module")
def expected():
    return answers(sm.load(VERSION_1))


@coarse
@pytest.mark.parametrize("name", CHAINS)
def test_a_loaded_chain_gives_the_same_bits(name, tmp_path):
    chain = CHAINS[name]()
    chain.save(tmp_path / "first")
    loaded = sm.load(str(tmp_path / "first"))
    assert answers(loaded) == answers(chain)
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    assert sorted(os.listdir(tmp_path)) == ["first", "second"]


def test_version_1_stays_readable():
    chain = sm.load(VERSION_1)
    assert chain.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert chain.scheme == "matched"
    assert chain.noises[:3] == [sm.TruncatedGaussian(4), sm.QuantizedGaussian(5), sm.Rademacher()]
    assert chain.price(lambda s: s) == pytest.approx(100 * np.exp(-0.02), rel=1e-13)
    assert chain.price(lambda s: 1) == pytest.approx(np.exp(-0.05), rel=1e-13)
    assert chain.error_bounds().constants == "exact"
    assert chain.shrunk.tolist() == [0] * 4
    assert chain.excess_variance is None


@pytest.mark.parametrize("name", RELEASED_ANSWERS)
def test_files_of_the_release_load_whole(name, path):
    arrays = stored(RELEASED / f"{name}.npz")
    known = RELEASED_ANSWERS[name]
    chain = sm.load(RELEASED / f"{name}.npz")
    assert arrays["version"] == 1
    assert chain.scheme == known["scheme"]
    assert [repr(noise) for noise in chain.noises] == known["noises"]
    assert chain.price(P.Bermudan(put)) == pytest.approx(known["put"], rel=1e-13)
    if chain.scheme:
        assert repr(chain.error_bounds()) == known["bounds"]
    chain.save(path)
    saved_again = stored(path)
    for key in set(arrays) - {"version", "sha256"}:
        assert np.array_equal(saved_again[key], arrays[key]), key


def test_version_2_stays_readable():
    chain = sm.load(VERSION_2)
    arrays = stored(VERSION_2)
    assert arrays["version"] == 2
    assert chain.transitions[1] is chain.transitions[3]
    assert chain.price(lambda s: s) == pytest.approx(100, rel=1e-13)
    assert chain.shrunk.tolist() == arrays["shrunk"].tolist()
    assert chain.shrunk[-1] > 0
    assert chain.excess_variance == arrays["excess_variance"]


def test_a_fixed_grid_makes_a_file_that_hardly_grows_with_the_steps(path):
    sizes = []
    for steps in 10, 100:
        chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, steps), 200, grids="fixed")
        chain.save(path)
        assert {name for name in stored(path) if name.startswith("data")} == {"data_0", "data_1"}
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


def test_version_1_can_be_saved_again(path, expected):
    sm.load(VERSION_1).save(path)
    assert answers(sm.load(path)) == expected


def test_what_is_shared_is_held_and_saved_once(path):
    chain = CHAINS["shared"]()
    chain.save(path)
    arrays = stored(path)
    assert arrays["grid_numbers"].tolist() == [0, 1, 1, 1, 1]
    assert arrays["matrix_numbers"].tolist() == [0, 1, 1, 1]
    assert not {"grid_2", "data_2", "indices_3"} & set(arrays)
    for one in chain, sm.load(path):
        assert one.grids[1] is one.grids[4]
        assert one.transitions[1] is one.transitions[3]
        assert "8 non-zeros in 2 matrices" in repr(one)
        assert one.marginal(-1).weights[1] == 0.5**4
        assert one.shrunk is None
        assert one.excess_variance is None


def test_a_shared_matrix_is_checked_against_each_pair_of_grids():
    chain = sm.Chain([THREE_STATES, THREE_STATES, [90, 100, 120]], [LAZY] * 2)
    assert chain.martingale_defect == pytest.approx(10 / 120)
    with pytest.raises(sm.InputError, match=r"transitions\[1\] must have shape \(3, 2\)"):
        sm.Chain([THREE_STATES, THREE_STATES, [90, 110]], [LAZY] * 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid_numbers": [0, 2, 2, 2, 2]}, "first position"),
        ({"grid_numbers": [0, 1, 1, 2, 1]}, "first position"),
        ({"matrix_numbers": [0, 1, 1, -1]}, "first position"),
        ({"matrix_numbers": [0, 1, 1, 3]}, "'data_3' is missing"),
        ({"matrix_numbers": [0, 1, 0, 1]}, "step 2 needs a matrix of shape"),
        ({"matrix_numbers": [0, 1, 1]}, "must have the shape"),
    ],
)
def test_wrong_sharing_is_refused(change, message, path):
    CHAINS["shared"]().save(path)
    np.savez(path, **sealed(stored(path) | change))
    with pytest.raises(sm.InputError, match=message):
        sm.load(path)


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_the_documented_recipe_makes_a_file_that_loads(write, path, expected):
    write(path, **sealed(stored()))
    assert answers(sm.load(path)) == expected


@coarse
def test_bounds_that_fail_do_not_stop_a_save(path, caplog):
    sm.build_chain(sm.ARCH(lambda k, x: 0.2 * x, 1, 2, lipschitz=0.01), 10).save(path)
    assert "without its error bounds" in caplog.text
    with pytest.raises(sm.InputError, match="no model"):
        sm.load(path).error_bounds()


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(failure, tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise failure

    (tmp_path / "chain.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises((sm.InputError, KeyboardInterrupt)):
        sm.load(VERSION_1).save(tmp_path / "chain.npz")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("chain.npz", b"old")]


def test_saving_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    sm.load(VERSION_1).save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert sm.load(tmp_path / "real").steps == 4


def test_a_chain_that_was_tampered_with_is_not_saved(tmp_path):
    chain = sm.load(VERSION_1)
    chain.transitions[1].data[:] *= 0.99999
    with pytest.raises(sm.InputError, match=r"not written.*sums to"):
        chain.save(tmp_path / "chain.npz")
    assert not os.listdir(tmp_path)


def test_paths_that_cannot_be_used(tmp_path):
    for bad in tmp_path, tmp_path / "absent" / "chain.npz", None, "", "a\0b", 3:
        for use in sm.load, sm.load(VERSION_1).save:
            with pytest.raises(sm.InputError):
                use(bad)


@pytest.mark.parametrize(
    ("change", "seal", "message"),
    [
        ({"version": 3}, False, "newer version"),
        ({"version": 0}, True, "altered"),
        ({"times": [0, 0.25, 0.5, 0.75, 2]}, False, "altered"),
        ({"extra": 1}, False, "altered"),
        ({"grid_1": None}, False, "altered"),
        ({"sha256": None}, False, "altered"),
        ({"format": None}, False, "not written by"),
        ({"scheme": np.array([print], object)}, False, "pickled"),
        ({"extra": 1}, True, "no place"),
        ({"grid_1": None}, True, "'grid_1' is missing"),
        ({"times": [0, 0.25, 0.5, 0.5, 1]}, True, "increasing"),
        ({"initial": [0.99999]}, True, "not 1"),
        ({"discounts": [1, 1, 1, 1, np.nan]}, True, "not finite"),
        ({"growth": np.zeros(5)}, True, "positive"),
        ({"indices_0": stored()["indices_0"] + 10**6}, True, "outside"),
        ({"indptr_1": stored()["indptr_1"][::-1]}, True, "must increase"),
        ({"data_0": stored()["data_0"] * 0.99999}, True, "sums to"),
        ({"data_0": -stored()["data_0"]}, True, "not a probability"),
        ({"data_0": np.float32(stored()["data_0"])}, True, "float64"),
        ({"noise_numbers": [4, np.inf, 0, 0]}, True, "unknown"),
    ],
)
def test_changed_arrays_are_refused_by_name(change, seal, message, path):
    arrays = {name: value for name, value in (stored() | change).items() if value is not None}
    np.savez(path, **(sealed(arrays) if seal else arrays))
    with pytest.raises(sm.InputError, match=f"chain.npz cannot be loaded.*{message}"):
        sm.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"title = 1", "not an .npz"),
        (VERSION_1.read_bytes()[:-1], "cut short"),
        (VERSION_1.read_bytes()[:3000], "cut short"),
        (with_member("data_0", npy("<f8", (10**15,))), "absurd size"),
        (with_member("data_0", npy("<f8", (10**25, 0))), "damaged"),
        (with_member("data_0", npy("<f8", (2,), bytes(8))), "wrong size"),
        (with_member("data_0", npy("<f3", (0,))), "unknown type"),
        (with_member("format", npy("<U1", (), b"\xff" * 4)), "not valid text"),
        (with_member("data_0", bytes(10**7), zipfile.ZIP_DEFLATED), "absurd size"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files_are_refused_by_name(content, message, path):
    path.write_bytes(content)
    with pytest.raises(sm.InputError, match=message):
        sm.load(path)


@seeded
@given(st.data())
def test_fuzz_any_bytes_are_refused_or_change_nothing(path, expected, data):
    raw = bytearray(VERSION_1.read_bytes())
    index = raw.find(b"PK\x01\x02")
    places = st.integers(0, len(raw) - 1) | st.integers(index, len(raw) - 1)
    for place in data.draw(st.lists(places, min_size=1, max_size=3)):
        raw[place : place + data.draw(st.sampled_from([1, 1, 1, 4]))] = data.draw(
            st.binary(min_size=1, max_size=1) | st.just(b"\xff" * 4)
        )
    path.write_bytes(raw)
    with contextlib.suppress(sm.InputError):
        loaded = sm.load(path)
        assert answers(loaded) == expected


@seeded
@given(st.data())
def test_fuzz_a_forged_checksum_gives_a_refusal_or_a_sound_chain(path, data):
    arrays = stored()
    name = data.draw(st.sampled_from(sorted(arrays)))
    array = arrays[name]
    changes = [array.reshape(-1)[1:], array[None], array.astype(str), np.zeros(array.shape, bool)]
    changes += [np.empty((*array.shape, 0)), np.float64(1), arrays["indptr_1"], arrays["grid_2"]]
    if array.dtype.kind in "if":
        values = st.floats() if array.dtype.kind == "f" else st.integers(-(2**31), 2**31 - 1)
        edited = array.copy()
        edited.flat[data.draw(st.integers(0, array.size - 1))] = data.draw(values)
        changes = [edited] * 8 + changes
    np.savez(path, **sealed(arrays | {name: data.draw(st.sampled_from(changes))}))
    try:
        loaded = sm.load(path)
    except sm.InputError:
        return
    assert loaded.expect(lambda x: 1) == pytest.approx(1)
    assert loaded.simulate(3, 0).shape == (3, 5)
