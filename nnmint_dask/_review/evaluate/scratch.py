"""A folder for temporary files that every worker can see."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from nnmint_dask._errors import NnmintError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._publish.contents import STAGING
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage


@contextmanager
def scratch_folder(
    output: str | None, chosen: str | None, cluster: ClusterOptions, runner: Runner
) -> Iterator[str]:
    """`output` is the finished output that is being read, if there is one."""
    is_local = cluster.scheduler in ("threads", "processes")
    if chosen is not None or (output is None and not is_local):
        parent = storage.resolve(tempfile.gettempdir() if chosen is None else chosen)
        # The underscore hides it from readers, should it lie within a data set.
        folder = f"{parent}/_nnmint-{uuid.uuid4().hex}"
        try:
            _require_shared(folder, runner)
            yield folder
        finally:
            storage.remove_tree(folder)
    elif is_local:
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


def _require_shared(folder: str, runner: Runner) -> None:
    storage.write(f"{folder}/probe", b"")
    try:
        runner.require_visible([f"{folder}/probe"])
    except NnmintError as error:
        raise NnmintError(
            f"{str(error).splitlines()[0]}\nPass {spell('scratch')} with a folder that every "
            "worker has at the same path as the client: a shared disk, or a bucket."
        ) from None
