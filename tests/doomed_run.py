"""A checkpointed run in a process of its own, which meets a bad end."""

import contextlib
import multiprocessing
import signal
import sys
import time
import warnings

from defer._running import checkpoint
from entry_points import bits, lenient
from user_functions import BOX, Counted, peak

INTERRUPTED = 130  # the exit code that tells a KeyboardInterrupt from any other exception


@contextlib.contextmanager
def doomed_run(fit, path, max_evals, fate, n):
    """The process, and a function that waits for its next message."""
    context = multiprocessing.get_context("forkserver")
    # Imported once for all of these runs, which would otherwise do little else.
    context.set_forkserver_preload(["defer._inference.run.job", "scipy.stats", "pytest"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=live, args=(theirs, fit, path, max_evals, fate, n))
    with theirs:
        process.start()
    try:
        yield process, lambda: ours.poll(120) and ours.recv()
    finally:
        process.kill()
        process.join()
        process.close()
        ours.close()


def live(pipe, fit, path, max_evals, fate, n):
    def wait_for_the_signal():
        pipe.send("waiting")
        time.sleep(120)

    sys.dont_write_bytecode = True
    # A process that a shell starts in the background inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    function, options = peak, {}
    if fate != "signalled":
        checkpoint.GAP_SECONDS = (0, 0)
    if fate in ("signalled", "killed"):
        function = Counted(peak, n, wait_for_the_signal)
    elif fate == "killed with workers":
        options = {
            "workers": 2,
            "callback": lambda state: state.n_evals < n or wait_for_the_signal(),
        }
    else:
        limit_file_size(n, is_fatal={"killed in mid-write": True, "full disk": False}[fate])
    try:
        with warnings.catch_warnings(record=True, action="always") as warned:
            result = lenient(fit)(function, BOX, max_evals=max_evals, checkpoint=path, **options)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    pipe.send((bits(result), [f"{each.category.__name__}: {each.message}" for each in warned]))


def limit_file_size(n_bytes, is_fatal):
    """The kernel refuses to let a file grow beyond this, or ends the process as it tries."""
    import resource  # which Windows lacks

    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if is_fatal else signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, n_bytes))
