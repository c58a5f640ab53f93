"""Replacing a file whole or not at all."""

import contextlib
import errno
import glob
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._basics.typing import PathLike
from .retrying import retrying


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside the target and rename, so that a reader never meets half a file."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = draft_for(target)
    try:
        mode = permissions_to_keep(target)
        with open(draft, "xb") as stream:
            # Windows has only a read-only flag, which would keep a draft from being deleted.
            if mode is not None and os.name == "posix":
                # Some file systems have no permissions.
                with contextlib.suppress(OSError):
                    draft.chmod(mode)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        retrying(lambda: os.replace(draft, target))
    except OSError as error:
        # The draft's name would mean nothing to the user.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    flush_folder(target.parent)


def draft_for(target: Path) -> Path:
    # The name is cut only where the draft's would be longer than a file system allows.
    stem = target.name if len(os.fsencode(target.name)) <= 240 else target.name[:50]
    return target.parent / f".{stem}.{secrets.token_hex(4)}.tmp"


def check_replaceable(target: Path) -> None:
    """Raise OSError if a save would. On Windows `tempfile` would try billions of other names."""
    permissions_to_keep(target)
    (draft := draft_for(target)).touch(exist_ok=False)
    draft.unlink(missing_ok=True)


def remove_drafts(target: Path) -> None:
    """Clear what a kill in mid-write has left."""
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            draft.unlink()


def permissions_to_keep(target: Path) -> int | None:
    """Those of the file to be replaced, if there is one. A rename would also replace a device."""
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "Only a regular file can be replaced")
    return stat.S_IMODE(mode)


def flush_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
