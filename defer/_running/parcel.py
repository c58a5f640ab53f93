"""Gets the function to each worker of someone else's pool once.

Such a pool cannot address a worker, so each chunk carries a ticket for the function, and a worker
keeps what it has loaded. The first tickets are bare, which is enough for threads. If one comes
back unanswered, the next hold a small function itself, or name a file that holds a large one.
A worker on another machine cannot read that file, so a chunk that comes back again takes the
whole function along.

Each thread loads a copy of its own, since a function may write to what it holds. Only the threads
of a pool in the caller's process get the function itself: such a pool is chosen for a function
that cannot be copied, or whose memory and side effects are meant to be shared.
"""

import contextlib
import hashlib
import os
import secrets
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from .._basics.typing import Floats
from .chunks import Outcome, Work, unpickled
from .errors import PackedError

SMALL_BYTES = 16_384
N_KEPT = 2  # functions that a worker remembers, since it is not told when a run ends

# By token. `provided` holds those of the runs that this process drives, or was sent ahead of time.
provided: dict[str, Work | bytes] = {}
loaded: dict[str, dict[int, Work]] = {}  # and then by thread
loading = threading.Lock()


class Ticket(NamedTuple):
    token: str
    payload: bytes | None = None
    path: str | None = None
    digest: bytes | None = None


def evaluate_chunk(task: tuple[Ticket, int, Floats]) -> Outcome:
    """What the pool maps over the chunks."""
    ticket, key, points = task
    work = redeem(ticket)
    return work.evaluate(key, points) if isinstance(work, Work) else Outcome(key, error=work)


def redeem(ticket: Ticket) -> Work | PackedError | None:
    source = provided.get(ticket.token)
    if isinstance(source, Work):
        return source
    thread = threading.get_ident()
    with loading:
        copies = loaded.get(ticket.token, {})
        if thread not in copies:
            payload = source or ticket.payload or read_payload(ticket)
            work = None if payload is None else unpickled(payload)
            if not isinstance(work, Work):
                return work
            copies[thread], loaded[ticket.token] = work, copies
            if len(loaded) > N_KEPT:
                del loaded[next(iter(loaded))]
        return copies[thread]


def read_payload(ticket: Ticket) -> bytes | None:
    if ticket.path is not None:
        with contextlib.suppress(OSError):
            payload = Path(ticket.path).read_bytes()
            # On another machine, anyone could have put a file at that path.
            if hashlib.sha256(payload).digest() == ticket.digest:
                return payload
    return None


class Parcel:
    """The sender's side."""

    def __init__(self, work: Work) -> None:
        self.token = secrets.token_hex(16)
        self._work = provided[self.token] = work
        self._ticket = Ticket(self.token)
        self._payload: bytes | None = None
        self._sent: dict[int, Ticket] = {}
        self._unanswered: dict[int, Ticket] = {}

    def task(self, key: int, points: Floats) -> tuple[Ticket, int, Floats]:
        ticket, failed = self._ticket, self._unanswered.pop(key, None)
        if failed is not None and self._payload is None:
            ticket = self._pack()
        elif failed is ticket:
            ticket = Ticket(self.token, self._payload)
        self._sent[key] = ticket
        return ticket, key, points

    def notice(self, outcome: Outcome) -> Outcome:
        ticket = self._sent.pop(outcome.key, None)
        if ticket is not None and outcome.values is None and outcome.error is None:
            self._unanswered[outcome.key] = ticket
        return outcome

    def close(self) -> None:
        provided.pop(self.token, None)
        loaded.pop(self.token, None)
        if self._ticket.path is not None:
            with contextlib.suppress(OSError):
                os.unlink(self._ticket.path)

    def _pack(self) -> Ticket:
        payload = self._payload = self._work.pickled()
        if len(payload) <= SMALL_BYTES:
            self._ticket = Ticket(self.token, payload)
            return self._ticket
        # Without the file, the workers ask for the function as those on other machines do.
        with contextlib.suppress(OSError):
            # Not `mkstemp`, which on Windows tries billions of names in a folder that refuses it.
            path = os.path.join(tempfile.gettempdir(), f"defer-function-{secrets.token_hex(16)}")
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                self._ticket = Ticket(self.token, None, path, hashlib.sha256(payload).digest())
                file.write(payload)
        return self._ticket
