"""numba's cache of compiled kernels, made to survive damaged files and full disks, and shared.

`njit(cache=True)` raises if a cached file is cut short or cannot be written, and lets every worker
compile the same kernel. It also loads more: a tiny run takes 0.86 s of CPU time, against 0.70 s.
"""

import hashlib
import pickle
from contextlib import ExitStack, suppress
from typing import Any

import locket
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

_PATIENCE = 180.0  # seconds; a process that has been stopped keeps its locks
_InCacheDir: Any = caching.CacheImpl._locator_classes[0]  # its name depends on numba's version


class _Folder(_InCacheDir):
    """A kernel's folder within `CACHE_DIR`. numba would try writing to it at every import."""

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> "_Folder":
        return cls(py_func, py_file)

    def get_source_stamp(self) -> None:
        """The folder's name tells the source's content. An image's layers round its time."""


class _Alone(compiler.CompileResult):
    def _find_referenced_environments(self) -> list[Any]:
        """Only callees in object mode use theirs. Loading them imports much of numba's compiler."""
        return []


class _Checksummed(caching.CompileResultCacheImpl):
    """Damage within the machine code would unpickle, and then crash or give wrong numbers."""

    _locator_classes = [_Folder]  # noqa: RUF012

    def reduce(self, cres: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(_Alone(*cres)))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, payload: tuple[bytes, bytes]) -> Any:
        checksum, content = payload
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("The cached kernel is damaged.")
        return super().rebuild(target_context, pickle.loads(content))


class KernelCache(caching.FunctionCache):
    """A kernel that cannot be loaded is compiled again, and one that cannot be saved still runs."""

    _impl_class = _Checksummed

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._turn = ExitStack()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return None if it is this process's turn to compile. Others wait until `end_turn`."""
        if (loaded := self._load(sig, target_context)) is not None:
            return loaded
        lock = locket.lock_file(f"{self._cache_file._index_path}.lock", timeout=_PATIENCE)
        with suppress(OSError, locket.LockError):  # then it goes without
            self._impl.locator.ensure_cache_path()
            self._turn.enter_context(lock)
        return self._load(sig, target_context)

    def end_turn(self) -> None:
        self._turn.close()

    def _load(self, sig: Any, target_context: Any) -> Any:
        try:
            # All that loading needs. numba would import its whole compiler, and SciPy's LAPACK.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # this reads the index too, which may be beyond repair
            super().save_overload(sig, data)
