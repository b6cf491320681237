import gc
import os
import signal
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.emulators"]

# No test may ask a cloud machine's metadata service for credentials or a region.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["NO_GCE_CHECK"] = os.environ["GCSFS_NO_TELEMETRY"] = "true"
# Nor may a gs:// path lead anywhere but to loopback.
os.environ["STORAGE_EMULATOR_HOST"] = "http://127.0.0.1:9"
# Tests run two at a time, on small matrices.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# As in the command: imports and the compiler make a great many objects, and little garbage.
gc.set_threshold(100_000, 20, 20)
# Under nohup, the processes that tests start would inherit an ignored SIGHUP, but not a handler.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if item.get_closest_marker("thorough"):
            cases[item.function] += 1
            if cases[item.function] % 5:
                item.add_marker("further")
