import os

from hypothesis import HealthCheck, settings

# No test may ask a cloud machine's metadata service for credentials or a region.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Tests run two at a time, on small matrices.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
