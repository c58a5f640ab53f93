"""A run's private random stream, as the fields of a record."""

from collections.abc import Mapping

import numpy as np


def stream_fields(stream: np.random.PCG64) -> dict[str, str]:
    state = stream.state["state"]
    return {"state": hex(state["state"]), "inc": hex(state["inc"])}


def stream_from_fields(fields: Mapping[str, str]) -> np.random.PCG64:
    state, increment = int(fields["state"], 16), int(fields["inc"], 16)
    if increment % 2 == 0:
        raise ValueError("its generator state is not one of PCG64")
    stream = np.random.PCG64(0)
    stream.state = {**stream.state, "state": {"state": state, "inc": increment}}
    return stream
