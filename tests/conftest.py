"""Settings for the whole suite."""

import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from platforms import IS_QEMU, TOO_SLOW_TO_EMULATE

# The same examples on every run, and no limit that a busy machine could trip.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
# Fresh examples, and many: `HYPOTHESIS_PROFILE=search pytest`.
settings.register_profile(
    "search", settings.get_profile("seeded"), derandomize=False, max_examples=1000
)
# For an emulated processor.
settings.register_profile("few", settings.get_profile("seeded"), max_examples=10)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_runtest_setup(item):
    if IS_QEMU and any(part in item.nodeid for part in TOO_SLOW_TO_EMULATE):
        pytest.skip("too slow under qemu")


@pytest.fixture(scope="session", autouse=True)
def outside_the_checkout(tmp_path_factory):
    """A Python started in the checkout would import the uncompiled source."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("cwd"))
        yield


@pytest.fixture
def quiet_numpy():
    """The engine calls the method with floating-point warnings off."""
    with np.errstate(all="ignore"):
        yield
