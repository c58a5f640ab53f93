"""How an exception travels from a worker, and comes back as itself."""

import contextlib
import os
import pickle
import traceback

import cloudpickle


class PackedError:
    """An exception that any pool can carry. Some hang on one that does not unpickle."""

    def __init__(self, error: BaseException) -> None:
        self._error: BaseException | None = error
        self._attempts: list[bytes] = []
        self._text = ""

    def __getstate__(self) -> dict[str, object]:
        if (error := self._error) is None:
            return vars(self)
        notes = {"__notes__": getattr(error, "__notes__", [])}
        attempts = []
        # As parts, for a class whose constructor does not take its own `args`.
        for form in (
            error,
            (type(error), error.args, vars(error)),
            (type(error), (str(error),), notes),
        ):
            with contextlib.suppress(Exception):
                attempts.append(cloudpickle.dumps(form))
        text = f"in process {os.getpid()}\n" + "".join(traceback.format_exception(error))
        return {"_error": None, "_attempts": attempts, "_text": text}

    def unpacked(self) -> BaseException:
        if self._error is not None:
            return self._error
        error: BaseException = RuntimeError(f"the function failed {self._text}")
        for attempt in self._attempts:
            with contextlib.suppress(Exception):
                form = pickle.loads(attempt)
                error = form if isinstance(form, BaseException) else assembled(*form)
                error.__cause__ = WorkerTraceback(self._text.rstrip())
                break
        return error


class WorkerTraceback(Exception):
    """Shows where an exception arose in another process."""


def assembled(
    kind: type[BaseException], args: tuple[object, ...], attributes: dict[str, object]
) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error
