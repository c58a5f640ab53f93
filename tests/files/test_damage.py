"""Damaged files. They are taken apart and put together here as FORMAT.md describes them."""

import json
import math
import pickle
import struct
import tracemalloc
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import defer

MAGIC = b"\x89DEFER\r\n"
KINDS = ["approximation", "sampler"]
# Saved densities of each family. Between them they have every kind of axis.
DENSITIES = ["mixture", "flow", "autoregressive"]
ALL = [*KINDS, *DENSITIES]
many = settings(max_examples=4 * settings().max_examples)


def log_density(x):
    return -((x - 0.3) ** 2).sum(axis=1)


def unpack(data):
    magic, version, size = struct.unpack_from("<8sII", data)
    assert magic == MAGIC and version in (1, 2, 3, 4)
    assert data[-4:] == struct.pack("<I", zlib.crc32(data[:-4]))
    header, arrays, offset = json.loads(data[16 : 16 + size]), {}, 16 + size
    for entry in header["arrays"]:
        dtype = np.dtype(entry["dtype"]).newbyteorder("<")
        array = np.frombuffer(data, dtype, math.prod(entry["shape"]), offset)
        arrays[entry["name"]] = array.reshape(entry["shape"]).copy()
        offset += array.nbytes
    assert offset == len(data) - 4
    return header, arrays


def pack(header, arrays, version=4):
    """With a valid checksum, whatever the contents."""
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    body = struct.pack("<8sII", MAGIC, version, len(text)) + text
    body += b"".join(array.tobytes() for array in arrays.values())
    return body + struct.pack("<I", zlib.crc32(body))


def pack_with_new_layout(header, arrays):
    layout = [{"name": k, "dtype": v.dtype.name, "shape": v.shape} for k, v in arrays.items()]
    return pack(header | {"arrays": layout}, arrays)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "damaged.defer"


@pytest.fixture(scope="module")
def good(path):
    """A file's bytes by kind. The sampler is in mid-step, with points asked and a hint open."""
    sampler = defer.Sampler({"a": (-2, 3), "b": (-1, 1)}, rng=0)
    approx = sampler.run(log_density, max_evals=42, vectorized=True)
    sampler.hint([0.5, 0.5])
    sampler.ask(2)
    files = {}
    for kind, saved in zip(KINDS, (approx, sampler), strict=True):
        saved.save(path)
        files[kind] = path.read_bytes()
    for kind in DENSITIES:
        saved = Path(__file__).parent / "version_4" / f"density_{kind}.defer"
        header, arrays = unpack(saved.read_bytes())
        few = {name: arrays[name][:3] for name in ("points", "residuals")}
        files[kind] = pack_with_new_layout(header, arrays | few)
    return files


def overwrite(path, data):
    path.unlink(missing_ok=True)  # some file systems flush a file that is written over
    path.write_bytes(data)


def assert_refused(path, data, cause=""):
    overwrite(path, data)
    with pytest.raises(ValueError, match=f"^cannot load '.*damaged.defer': .*{cause}"):
        defer.load(path)


def cells_by_the_book(arrays):
    """Rows of lower corner, upper corner and log density, from a recursive reading."""
    nodes = zip(arrays["axes"].tolist(), arrays["values"].tolist(), strict=True)

    def read(lower, upper):
        axis, value = next(nodes)
        if axis == -1:
            assert value < math.inf
            return [[*lower, *upper, value]]
        assert axis >= 0
        assert lower[axis] < value < upper[axis]
        below = read(lower, [*upper[:axis], value, *upper[axis + 1 :]])
        return below + read([*lower[:axis], value, *lower[axis + 1 :]], upper)

    rows = read(arrays["lower"].tolist(), arrays["upper"].tolist())
    assert next(nodes, None) is None
    return rows


def assert_refused_or_sound(path, data):
    """Contents that were altered and sealed again may still be valid, as some other object."""
    overwrite(path, data)
    try:
        loaded = defer.load(path)
    except ValueError as error:
        assert str(error).startswith(f"cannot load {str(path)!r}: ")
        return
    if isinstance(loaded, defer.Density):
        with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
            draws = loaded.sample(20, rng=0)
            assert draws.shape == loaded.transform(np.full(draws.shape, 0.3)).shape
            assert not (loaded.logpdf(draws) == math.inf).any()
            assert not ((draws < loaded.bounds[:, 0]) | (draws > loaded.bounds[:, 1])).any()
        return
    if isinstance(loaded, defer.Sampler):
        budget = loaded.n_evals + 60
        loaded = loaded.run(lambda x: np.zeros(len(x)), max_evals=budget, vectorized=True)
        assert loaded.n_evals == budget
    else:
        expected = cells_by_the_book(unpack(data)[1])
        np.testing.assert_array_equal(np.column_stack(loaded.cells()[:3]), expected)
    with np.errstate(all="ignore"):
        assert loaded.log_z == pytest.approx(logsumexp(loaded.cells().log_mass))
    assert loaded.marginal(0).log_z == pytest.approx(loaded.log_z)
    assert repr(loaded).startswith("Approximation")


@pytest.mark.parametrize("kind", KINDS)
def test_the_format_is_as_documented(path, good, kind):
    header, arrays = unpack(good[kind])
    assert header["kind"] == kind
    path.write_bytes(pack_with_new_layout(header, arrays))
    assert defer.load(path).n_evals == 42
    assert_refused_or_sound(path, good[kind])


@pytest.mark.parametrize("kind", [*KINDS, "mixture"])
def test_every_truncation_and_a_flip_in_every_byte(path, good, kind):
    data = good[kind]
    for place in range(len(data)):
        assert_refused(path, data[:place], "truncated")
        flipped = data[place] ^ (1 << place % 8)
        assert_refused(path, data[:place] + bytes([flipped]) + data[place + 1 :])


@many
@given(st.sampled_from(ALL), st.data())
def test_any_splice(path, good, kind, data):
    original = good[kind]
    start = data.draw(st.integers(0, len(original)))
    end = start + data.draw(st.sampled_from([0, 1, 8, 100]))
    spliced = original[:start] + data.draw(st.binary(max_size=8)) + original[end:]
    if spliced != original:
        assert_refused(path, spliced)


@many
@given(st.sampled_from(ALL), st.data())
def test_altered_arrays_with_a_valid_checksum(path, good, kind, data):
    header, arrays = unpack(good[kind])
    for name in data.draw(st.lists(st.sampled_from(list(arrays)), min_size=1, max_size=2)):
        array = arrays[name]
        row = data.draw(st.integers(0, max(len(array) - 1, 0)))
        change = data.draw(st.sampled_from(["set", "set", "swap", "drop", "repeat", "cut", "cast"]))
        if change == "cut" or len(array) == 0:
            arrays[name] = array[:row]
        elif change == "set" and array.dtype.kind == "f":
            width = 8 * array.itemsize
            array[row] = data.draw(st.floats(width=width) | st.floats(-2, 3, width=width))
        elif change == "set":
            limits = np.iinfo(array.dtype)
            array[row] = data.draw(st.integers(-2, 50) | st.integers(limits.min, limits.max))
        elif change == "swap":
            array[[0, row]] = array[[row, 0]]
        elif change == "drop":
            arrays[name] = np.delete(array, row, axis=0)
        elif change == "repeat":
            arrays[name] = np.insert(array, row, array[row], axis=0)
        else:
            arrays[name] = np.zeros(array.shape, "int8")
    assert_refused_or_sound(path, pack_with_new_layout(header, arrays))


# Listed, because `st.text` spends seconds on tables of Unicode in a fresh checkout.
texts = st.sampled_from(["", "a", "b", "0", "-1", "nan", "f8", "O", "\0", '"', "é", "\U0001f600"])
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner),
    max_leaves=3,
)


def places_in(parent):
    for key in list(parent) if isinstance(parent, dict) else range(len(parent)):
        yield parent, key
        if isinstance(parent[key], dict | list):
            yield from places_in(parent[key])


@many
@given(st.sampled_from(ALL), st.sampled_from(["fields", None]), st.data())
def test_an_altered_header_with_a_valid_checksum(path, good, kind, part, data):
    header, arrays = unpack(good[kind])
    places = list(places_in(header[part] if part else header))
    parent, key = places[data.draw(st.integers(0, len(places) - 1))]
    if data.draw(st.integers(0, 4)):
        parent[key] = data.draw(json_values)
    else:
        del parent[key]
    assert_refused_or_sound(path, pack(header, arrays))


@pytest.mark.parametrize(
    ("kind", "name", "row", "value", "cause"),
    [
        ("approximation", "axes", 0, 2, "an axis that does not exist"),
        ("approximation", "axes", 0, -2, "an axis that does not exist"),
        ("approximation", "axes", 0, -1, "nodes follow the last leaf"),
        ("approximation", "values", 0, 3, "a cut lies outside its cell"),
        ("approximation", "values", 0, math.nan, "a cut lies outside its cell"),
        ("approximation", "values", -1, math.inf, "log density is NaN or"),
        ("approximation", "upper", 0, -2, "no finite, positive width"),
        ("approximation", "history", 0, math.nan, "history"),
        ("sampler", "divided", 1, 1000, "cannot be divided"),
        ("sampler", "chosen", 0, -1, "cannot be divided"),
        ("sampler", "values", 3, math.nan, "lacks a value"),
        ("sampler", "values", 3, math.inf, "log density is .inf"),
        ("sampler", "hints", 0, 2, "hint lies outside"),
    ],
)
def test_each_fault_is_named(path, good, kind, name, row, value, cause):
    header, arrays = unpack(good[kind])
    arrays[name][row] = value
    assert_refused(path, pack(header, arrays), cause)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("log_weights", lambda x: x + 1, "not a weighted sample"),
        ("points", lambda x: x * math.nan, "not a weighted sample"),
        ("points", lambda x: x[1:], "'log_weights' has the wrong type or shape"),
        ("numbers", lambda x: x[1:], "'numbers' has the wrong type or shape"),
        ("approximation/axes", lambda x: x[1:], "tree is malformed"),
    ],
)
def test_each_fault_of_a_posterior_is_named(path, name, change, cause):
    saved = Path(__file__).parent / "version_1" / "posterior.defer"
    header, arrays = unpack(saved.read_bytes())
    arrays[name] = change(arrays[name])
    assert_refused(path, pack_with_new_layout(header, arrays), cause)


@pytest.mark.parametrize(
    ("kind", "name", "change", "cause"),
    [
        ("mixture", "numbers", lambda x: x * math.nan, "evidence, error or number of draws"),
        ("mixture", "family/weights", lambda x: x / 2, "not shares of a whole"),
        ("mixture", "family/means", lambda x: x * math.inf, "'means' is not finite"),
        ("mixture", "family/scales", lambda x: 0 * x, "not those of a density|Singular"),
        ("mixture", "family/limits", lambda x: x + 1, "differ in their axes"),
        ("mixture", "parameters/free", lambda x: 0 * x, "free and tied"),
        ("mixture", "coordinates/kinds", lambda x: x[::-1], "axis . is malformed"),
        ("flow", "family/0/output", lambda x: x + 1, "not those of a density"),
        ("flow", "wall_ends", lambda x: x * math.nan, "walls are malformed"),
        ("autoregressive", "family/hidden_1", lambda x: x[1:], "wrong type or shape"),
    ],
)
@np.errstate(all="ignore")
def test_each_fault_of_a_density_is_named(path, good, kind, name, change, cause):
    header, arrays = unpack(good[kind])
    assert header["kind"] == "density"
    arrays[name] = change(arrays[name])
    assert_refused(path, pack_with_new_layout(header, arrays), f"({cause})")


def test_a_claim_beyond_the_file_allocates_nothing(path, good):
    header, arrays = unpack(good["approximation"])
    header["arrays"][0]["shape"] = [10**8]
    huge_array, huge_header = pack(header, arrays), struct.pack("<8sII", MAGIC, 1, 10**9) + b"{}  "
    tracemalloc.start()
    try:
        assert_refused(path, huge_array, "claims 8000")
        assert_refused(path, huge_header, "header is longer than the file")
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_files_of_other_kinds(path, good):
    header, arrays = unpack(good["approximation"])
    assert_refused(path, pickle.dumps([1, 2, 3]), "not a defer file")
    assert_refused(path, good["sampler"].replace(b"\r\n", b"\n"), "not a defer file")
    assert_refused(path, pack(header, arrays, version=5), "version 5.*upgrade")
    assert_refused(path, pack(header | {"kind": "oracle"}, arrays), "unknown kind.*oracle")
    assert_refused(path, pack(b"[" * 100_000, {}), "header cannot be read")
    header["fields"]["names"] = "ab"
    assert_refused(path, pack(header, arrays), "names")
    header["arrays"][0]["dtype"] = "object"
    assert_refused(path, pack(header, arrays), "header cannot be read")


def test_a_damaged_pickle(path, good):
    path.write_bytes(good["approximation"])
    data = pickle.dumps(defer.load(path))
    with pytest.raises(ValueError, match=r"a pickled Approximation.*checksum"):
        pickle.loads(data.replace(b'"n_evals": 42', b'"n_evals": 43'))
