"""Extra return values, from a call of the function to a record."""

import collections
import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_equal

from defer._files.container import Record, blaming, read_record, write_record
from defer._running.blobs import Blobs
from defer._running.function import Caller, Calling, Convention, as_told

WITH_BLOBS = Convention(blobs=True)
POINTS = np.arange(10.0).reshape(5, 2)
Pair = collections.namedtuple("Pair", "left right")


def called(function, points=POINTS, **options):
    caller = Caller(function, Calling(convention=WITH_BLOBS, **options))
    values = np.full(len(points), np.nan)
    caller.fill(points, values)
    return values, caller.blobs


def through_a_file(blobs):
    write_record(stream := io.BytesIO(), blobs.to_record())
    return Blobs.from_record(read_record(stream))


def assert_same(left, right):
    assert_equal(left.public(), right.public())
    assert_equal(left.is_present, right.is_present)
    assert [p.dtype for p in left.parts.values()] == [p.dtype for p in right.parts.values()]


A, B = POINTS.T
FORMS = {
    "number": (lambda a, b, x: (a,), A),
    "array": (lambda a, b, x: (x,), POINTS),
    "several alike": (lambda a, b, x: (a, b), POINTS),
    "a tuple": (lambda a, b, x: ((a, b),), POINTS),
    "several unlike": (lambda a, b, x: (a, x), {"blob_0": A, "blob_1": POINTS}),
    "named tuple": (lambda a, b, x: (Pair(a, x),), {"left": A, "right": POINTS}),
    "record": (lambda a, b, x: (np.rec.fromarrays([a, b], names="a,b"),), {"a": A, "b": B}),
    "each type": (
        lambda a, b, x: (
            {"f": np.float32(a), "u": np.uint16(a), "b": a > 3, "c": x * 1j, "l": np.longdouble(a)},
        ),
        {"f": np.float32(A), "u": np.uint16(A), "b": A > 3, "c": POINTS * 1j, "l": A},
    ),
    "text": (lambda a, b, x: (np.where(a > 3, "größer", ""),), np.where(A > 3, "größer", "")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options",
    [{}, {"vectorized": True}, {"vectorized": True, "max_batch": 3, "fixed_batch": True}],
    ids=["each", "batch", "padded"],
)
def test_every_form(form, options):
    extra, expected = FORMS[form]
    values, blobs = called(lambda x: (-x[..., 0], *extra(x[..., 0], x[..., 1], x)), **options)
    assert_equal(values, -A)
    assert_equal(blobs.public(), expected)
    expected = expected if isinstance(expected, dict) else {"blob": expected}
    assert {k: v.dtype for k, v in blobs.columns().items()} == {
        k: v.dtype for k, v in expected.items()
    }
    assert_same(through_a_file(blobs), blobs)
    assert_same(through_a_file(blobs.take(slice(0))), blobs.take(slice(0)))


@pytest.mark.parametrize(
    "nothing", [-np.inf, (-np.inf, None), (-1e30, "junk", object())], ids=["bare", "none", "junk"]
)
def test_a_row_of_zero_likelihood_needs_no_blob(nothing):
    def function(x):
        return nothing if x[0] in (0, 4) else (0.0, {"x": x[0], "n": int(x[1])})

    expected = {"x": [np.nan, 2, np.nan, 6, 8], "n": [0, 3, 0, 7, 9]}
    assert_equal(called(function)[1].public(), expected)
    # A vectorised function for emcee returns a list of what each point would.
    _, blobs = called(lambda points: [function(x) for x in points], vectorized=True, max_batch=2)
    assert_equal(blobs.public(), expected)
    assert called(function, POINTS[:1])[1] is None


@pytest.mark.parametrize("vectorized", [False, True])
def test_one_array_of_the_value_and_its_blobs(vectorized):
    values, blobs = called(lambda x: x, vectorized=vectorized)
    assert_equal((values, blobs.public()), (A, B))


def test_a_list_that_holds_itself():
    (endless := []).append(endless)
    for result in ((0.0, endless), (endless, 0.0)):
        with pytest.raises(TypeError, match=r"nested too deeply|got list"):
            called(lambda x, result=result: result)


def test_a_reused_buffer_is_copied():
    buffer = np.empty(2)

    def function(x):
        buffer[:] = x
        return 0.0, buffer

    assert_equal(called(function)[1].public(), POINTS)


@pytest.mark.parametrize(
    ("late", "message"),
    [
        (0.0, "blobs=False"),
        ((0.0, {"b": 1.0}), r"keys \['a'\] and now have the keys \['b'\]"),
        ((0.0, 1.0), "now have no keys"),
        ((0.0, {"a": [1.0, 2.0]}), r"'a' must keep its shape, but had \(\) and now has \(2,\)"),
        ((0.0, {"a": "text"}), "always text or always numbers"),
        ((0.0, {"a": object()}), "'a' must be a number.*no pickle"),
        ((0.0, {"a": {"nested": 1}}), "one flat dict"),
        ((0.0, {"a": None}), "but got None"),
        ((0.0, {"a": [[1], [1, 2]]}), "'a' cannot be kept as an array"),
        ((0.0, {"a": "x" * 257}), "at most 256 characters"),
        ((0.0, {1: 1.0}), "strings as keys"),
        ((0.0, dict.fromkeys(map(str, range(10_001)), 1)), "at most 10,000 keys, but has 10,001"),
        ((0.0, "text", *range(10_000)), "at most 10,000 keys"),
        ((0.0, {"a" * 1001: 1.0}), "at most 1,000 characters"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_bad_blob_is_named_and_earlier_rows_are_kept(late, message, vectorized):
    def one(x):
        return (0.0, {"a": x[0]}) if x[0] < 4 else late

    calling = Calling(convention=WITH_BLOBS, vectorized=vectorized, max_batch=2)
    caller = Caller((lambda points: [one(x) for x in points]) if vectorized else one, calling)
    values = np.full(5, np.nan)
    with pytest.raises((TypeError, ValueError), match=message):
        caller.fill(POINTS, values)
    assert_equal(values, [0, 0, np.nan, np.nan, np.nan])
    assert_equal(caller.blobs.public()["a"], [0, 2, np.nan, np.nan, np.nan])


def test_one_nan_leaves_the_rest_of_a_batch_with_their_blobs():
    calling = Calling(convention=WITH_BLOBS, vectorized=True)
    caller = Caller(lambda x: (np.where(x[:, 0] == 2, np.nan, 0), x[:, 1]), calling)
    with pytest.raises(ValueError, match="on_nan"):
        caller.fill(POINTS, np.full(5, np.nan))
    assert_equal(caller.blobs.public(), [1, np.nan, 5, 7, 9])


@given(st.lists(st.none() | st.integers(-9, 9) | st.floats(-9, 9), min_size=1), st.randoms())
def test_the_order_of_arrival_does_not_matter(items, random):
    def told(rows):
        values = [-math.inf if items[row] is None else 0.0 for row in rows]
        blobs = [items[row] for row in rows]
        return as_told(np.zeros((len(rows), 1)), values, blobs, "raise", WITH_BLOBS).blobs

    n, batch = len(items), None
    order = np.array(random.sample(range(n), n))
    pieces = np.array_split(order, random.randint(1, n))
    for rows in pieces:
        batch = Blobs.placed(batch, n, rows, told(rows))
    joined = Blobs.joined([told(rows) for rows in pieces], [len(rows) for rows in pieces])
    if all(item is None for item in items):
        assert batch is joined is None
        return
    fill = math.nan if any(isinstance(item, float) for item in items) else 0
    assert_equal(batch.public(), [fill if item is None else item for item in items])
    assert_same(joined.take(order.argsort()), batch)


def test_telling():
    with pytest.raises(TypeError, match="blobs=True"):
        as_told(POINTS, A, B, "raise", Convention())
    with pytest.raises(TypeError, match=r"tell\(values, blobs"):
        as_told(POINTS, A, None, "raise", WITH_BLOBS)
    for blobs in (B[:4], list(B[:4]), {"b": 1.0}):
        with pytest.raises(ValueError, match="a row for each of the 5 points"):
            as_told(POINTS, A, blobs, "raise", WITH_BLOBS)
    told = as_told(POINTS, [np.nan, 0, 0, 0, 0], B, "zero", WITH_BLOBS)
    assert (told.values[0], told.n_invalid) == (-np.inf, 1)
    assert_equal(told.blobs.public(), [np.nan, *B[1:]])


@pytest.mark.parametrize("dtype", ["O", "|O8", "<U0", "<U2", "<f8", "<i8", "<f4,<f4", "", 3])
def test_a_damaged_record_is_refused(dtype):
    record = called(lambda x: (0.0, np.float32(x[0])))[1].to_record()
    damaged = Record("blobs", {"parts": [{"key": None, "dtype": dtype}]}, record.arrays)
    with pytest.raises(ValueError, match="cannot load"), blaming("it"):
        Blobs.from_record(damaged)
