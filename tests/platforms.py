"""What the tests need to know of other systems."""

import ctypes
import errno
import os
import sys
from pathlib import Path

import pytest

IS_WINE = sys.platform == "win32" and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")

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
