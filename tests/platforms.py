"""What the tests need to know of other systems."""

import ctypes
import errno
import os
import sys
from pathlib import Path

import pytest

IS_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")
IS_QEMU = "UNDER_QEMU" in os.environ
# Parts of the names of tests. Under qemu each takes over ten times as long.
TOO_SLOW_TO_EMULATE = (
    "test_dask.py",
    "meets_its_target[canoe5",
    "test_a_very_deep_tree",
    "test_every_truncation_and_a_flip_in_every_byte",
    "test_a_write_torn_at_any_byte",
    "test_killed_at_200_random_moments",
    "test_it_goes_on_from_the_ledger_alone",
    "test_it_opens_as_the_posterior_so_far",
    "test_every_result_has_a_density_or_says_why_not",
    "-12000]",
    "test_it_is_written_at_least_once_a_minute",
    "test_the_file_follows_a_change_of_periodic",
    "test_two_runs_on_one_checkpoint",
    "test_a_fork_that_ignores_sigterm",
    "test_a_run_outlives_the_keeper",
    "test_any_workers_and_a_resumed_checkpoint",
    "test_a_changed_global_is_refused",
    "test_every_kind_of_pool",
    "test_function_that_a_worker_cannot_load",
    "test_a_retired_worker",
    "test_thread_limits_yield",
)

needs_c_compiler = pytest.mark.skipif(
    sys.platform == "win32", reason="builds a function with a POSIX C compiler"
)


def refuse_new_files(folder, monkeypatch):
    """As a folder of Windows that is closed to this user, which `os.access` calls writable."""
    os_open, refused = os.open, []

    def guarded(path, flags, *args, **options):
        if flags & os.O_CREAT and Path(path).parent == folder:
            refused.append(path)
            assert len(refused) < 100, "it goes on trying"
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return os_open(path, flags, *args, **options)

    monkeypatch.setattr(os, "open", guarded)
    return refused
