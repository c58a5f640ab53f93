"""A checkpointed run that meets a bad end: `python doomed_run.py ENTRY PATH MAX_EVALS FATE N`."""

import os
import resource
import signal
import sys
import time

import entry_points
from defer._running import checkpoint
from user_functions import BOX, Counted, peak


def wait_for_the_signal():
    print("waiting", flush=True)
    time.sleep(60)


def main(entry, path, max_evals, fate, n):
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
        # The kernel refuses to let a file pass n bytes, or ends the process as it tries.
        is_fatal = {"killed in mid-write": True, "full disk": False}[fate]
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if is_fatal else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (n, n))
    fit = entry_points.lenient(getattr(entry_points, entry))
    result = fit(function, BOX, max_evals=max_evals, checkpoint=path, **options)
    print(entry_points.bits(result))


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    main(sys.argv[1], os.path.abspath(sys.argv[2]), int(sys.argv[3]), sys.argv[4], int(sys.argv[5]))
