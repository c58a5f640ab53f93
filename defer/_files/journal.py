"""Appending to a journal, so that a write costs only what is new."""

import os
import stat
from collections.abc import Iterable

from .container import JOURNAL, PREFIX, Record, write_record
from .retrying import retrying


class Journal:
    """A file whose first `n_bytes` are whole blocks. A torn one may follow them."""

    def __init__(self, path: str, n_bytes: int) -> None:
        self._path, self._n_bytes = path, n_bytes
        self._inode = os.stat(path).st_ino

    def is_as_left(self) -> bool:
        """False if the file has since been deleted, replaced or cut short."""
        try:
            status = os.stat(self._path)
        except OSError:
            return False
        return status.st_ino == self._inode and status.st_size >= self._n_bytes

    def append(self, blocks: Iterable[Record]) -> None:
        """After a failure the next call writes over whatever this one left."""
        with retrying(lambda: open(self._path, "r+b")) as stream:
            stream.truncate(stream.seek(self._n_bytes))
            for block in blocks:
                write_record(stream, block)
            stream.flush()
            os.fsync(stream.fileno())
            self._n_bytes = stream.tell()


def is_empty_file(path: str) -> bool:
    status = os.stat(path)
    return stat.S_ISREG(status.st_mode) and status.st_size == 0


def is_unborn_journal(path: str) -> bool:
    """Of a file that ends within its first block. That of a journal holds no evaluation."""
    opening = f'{{"kind": "{JOURNAL}"'.encode()
    with open(path, "rb") as stream:
        header = stream.read(PREFIX.size + len(opening) + 2**20)[PREFIX.size :]
    # With a damaged length, a whole journal would look cut off too.
    return opening.startswith(header[: len(opening)]) and b'{"kind": "ledger"' not in header
