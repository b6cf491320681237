"""A folder for temporary files that every worker can see."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from nnmint_dask._options import ClusterOptions
from nnmint_dask._publish.contents import STAGING
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._storage import storage


@contextmanager
def scratch_folder(
    output: str, chosen: str | None, cluster: ClusterOptions, runner: Runner
) -> Iterator[str]:
    if chosen is not None:
        # The underscore hides it from readers, should it lie within a data set.
        folder = f"{storage.resolve(chosen)}/_nnmint-{uuid.uuid4().hex}"
        try:
            storage.write(f"{folder}/probe", b"")
            runner.require_visible([f"{folder}/probe"])
            yield folder
        finally:
            storage.remove_tree(folder)
    elif cluster.scheduler in ("threads", "processes"):
        with tempfile.TemporaryDirectory(prefix="nnmint-", ignore_cleanup_errors=True) as folder:
            yield folder
    else:
        # The output is the only storage that workers are known to share. The name has the form
        # of a run's staging folder, so the next run clears what a killed command leaves.
        folder = f"{output}/{STAGING}/{uuid.uuid4().hex}"
        try:
            yield folder
        finally:
            storage.remove_tree(folder)
            storage.remove_if_empty(f"{output}/{STAGING}")
