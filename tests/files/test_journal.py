"""The checkpoint of `infer`: it only grows, and any part of it that is whole resumes."""

import io
import os
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import defer
from defer._files import container
from defer._inference.run import replay
from defer._inference.saving import reading
from defer._running import checkpoint
from entry_points import bits, lenient
from recording import Recorded, assert_no_repeats, evaluated_in
from user_functions import BOX, PEAK_LOG_INTEGRAL, Counted, peak, throw

LOG_Z = PEAK_LOG_INTEGRAL - np.log(3)
BUDGET = 1500


def run(path, log_likelihood=peak, prior=BOX, **options):
    options = {"max_evals": BUDGET, "rng": 0, "checkpoint": path, **options}
    return lenient(defer.infer)(log_likelihood, prior, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.defer"


@pytest.fixture
def always_writing(monkeypatch):
    monkeypatch.setattr(checkpoint, "GAP_SECONDS", (0, 0))
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.fixture
def flushes(path, always_writing):
    """A whole run's file, and after each write its length and its evaluations."""
    seen = []
    result = run(path, callback=lambda _: path.exists() and seen.append(path.stat().st_size))
    data = path.read_bytes()
    counts = {}
    for size in (*seen, len(data)):
        path.write_bytes(data[:size])
        counts[size] = defer.load(path).n_evals
    return data, counts, result


def test_killed_at_200_random_moments_it_keeps_all_that_was_flushed(path, flushes):
    """A kill leaves the file as it was up to some byte, since nothing is ever rewritten."""
    data, counts, result = flushes
    assert len(counts) > 20
    for number, end in enumerate(np.random.default_rng(0).integers(len(data), size=200)):
        path.write_bytes(data[:end])
        n_flushed = max((n for size, n in counts.items() if size <= end), default=0)
        assert n_flushed == 0 or defer.load(path).n_evals >= n_flushed
        if number % 25 == 0:
            rest = Counted()
            assert bits(run(path, rest)) == bits(defer.load(path)) == bits(result)
            assert rest.n_calls <= result.n_evals - n_flushed + 3


def test_a_write_torn_at_any_byte_leaves_the_earlier_ones(flushes):
    data, counts, _ = flushes
    start, end = sorted(counts)[1:3]
    n_blocks = len(container.read_record(io.BytesIO(data[:start])).blocks)
    first_end = data.index(container.MAGIC, start + 1)
    for cut in range(start, min(first_end, end)):
        for filler in (b"", bytes(first_end - cut)):  # a power cut may leave zeros
            record = container.read_record(io.BytesIO(data[:cut] + filler))
            assert (len(record.blocks), record.n_bytes) == (n_blocks, start) or (
                data[cut:first_end] == filler
            )


@pytest.mark.parametrize("end", [1, 8, 15, 19, 30, 400])
def test_a_file_that_ends_before_any_evaluation_is_a_fresh_start(path, end):
    result = run(path, max_evals=300)
    path.write_bytes(path.read_bytes()[:end])
    assert bits(run(path, max_evals=300)) == bits(result)


def test_damage_before_the_end_is_refused_and_left_alone(path, flushes):
    data, counts, _ = flushes
    for place in (13, *(sorted(counts)[5] + np.array([0, 13, 40, 900]))):
        path.write_bytes(spoilt := data[:place] + bytes([data[place] ^ 64]) + data[place + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            run(path)
        assert path.read_bytes() == spoilt


def test_a_checkpoint_that_is_deleted_in_the_run_is_written_again(path, always_writing):
    result = run(path, Counted(peak, 900, path.unlink))
    assert bits(defer.load(path)) == bits(result)


def without_cache(path, monkeypatch):
    def stripped(block):
        arrays = {key: each for key, each in block.arrays.items() if not key.startswith("cache/")}
        return container.Record(
            block.kind, {k: v for k, v in block.fields.items() if k != "cache"}, arrays
        )

    record = container.read_file(path)
    container.write_file(path, replace(record, blocks=map(stripped, record.blocks)))
    assert b'"class"' not in path.read_bytes()


def of_another_method(path, monkeypatch):
    monkeypatch.setattr(reading, "method_tag", lambda: "another")


def on_another_machine(path, monkeypatch):
    """Where a round asks for other points."""
    context = replay.Context
    monkeypatch.setattr(
        replay, "Context", lambda *given: context(*given[:2], given[2].spawn(1)[0], *given[3:])
    )


@pytest.mark.parametrize("change", [without_cache, of_another_method, on_another_machine])
@pytest.mark.parametrize("n_before", [30, 350, 900, 1450, 3000, 3900])
def test_it_goes_on_from_the_ledger_alone(path, change, n_before, monkeypatch):
    with pytest.raises(ZeroDivisionError):
        run(path, Counted(peak, n_before, throw(ZeroDivisionError())), max_evals=4000)
    so_far, held = defer.load(path), evaluated_in(defer.load(path, prior=BOX))
    assert len(held) == so_far.n_evals == n_before
    change(path, monkeypatch)
    assert bits(defer.load(path)) == bits(so_far)

    result = run(path, function := Recorded(peak), max_evals=4000, vectorized=True)
    new = np.concatenate(function.calls[1:])  # the first checks the function
    assert n_before + len(new) == result.n_evals > 4000 - 16
    assert_no_repeats(held, new)
    assert result.reliable
    assert abs(result.log_z - LOG_Z) < 4 * result.log_z_err < 0.04
    if so_far.log_z_err < np.inf:
        assert np.isin(so_far.points[:, 0], result.points[:, 0]).all()


@pytest.mark.parametrize("prior", [[stats.norm(0.3, 0.2), stats.gamma(2)], np.sqrt])
@pytest.mark.parametrize("n_before", [20, 600, 1400])
def test_it_opens_as_the_posterior_so_far_with_no_code_at_hand(path, prior, n_before):
    with pytest.raises(ZeroDivisionError) as caught:
        run(path, Counted(peak, n_before, throw(ZeroDivisionError())), prior, n_dim=2)
    live, opened = caught.value.partial.posterior(), defer.load(path)
    assert (bits(opened), opened.message) == (bits(live), live.message)
    np.testing.assert_array_equal(opened.log_prior, live.log_prior)
    assert opened.approximation.log_z == live.approximation.log_z


def test_writing_needs_little_memory_and_no_posterior(path, monkeypatch):
    inference = defer.Inference(BOX * 3, max_evals=60_000, rng=0)
    inference.run(lambda x: -(x**2).sum(axis=1) * 50, vectorized=True)
    monkeypatch.setattr("defer._inference.saving.writing.BLOCK_NUMBERS", 20_000)
    monkeypatch.setattr("defer._inference.run.job.posterior_of", throw(AssertionError()))
    tracemalloc.start()
    inference.save(path)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < path.stat().st_size / 3
