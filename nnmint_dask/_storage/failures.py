"""Words the failures of storage, and retries those that may pass."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._storage.azure import connection_fields

Result = TypeVar("Result")

RETRY_PAUSES = (0.2, 1.0, 4.0)  # seconds before each further attempt
_SECRETS = (
    *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"),
    *("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_CLIENT_SECRET"),
)
_SIGNATURE = re.compile(r"(?i)\b(sig|AccountKey|SharedAccessSignature)=[^\s&;'\"]+")
_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure")
_REFUSED = (400, 401, 403, 404)
# gcsfs raises these as a bare OSError or ValueError.
_REFUSED_IN_WORDS = ("Forbidden: ", "Bad Request: ", "Bucket is requester pays")
_LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError)


def without_secrets(text: str) -> str:
    key = connection_fields().get("accountkey")
    for secret in filter(None, (key, *map(os.environ.get, _SECRETS))):
        text = text.replace(secret, "***")
    return _SIGNATURE.sub(r"\1=***", text)


@contextmanager
def failing_clearly(action: str, path: str) -> Iterator[None]:
    """Turn whatever a storage client raises into a `StorageError`."""
    try:
        yield
    except NnmintError:
        raise
    except Exception as error:
        client = type(error).__module__.partition(".")[0]
        is_refused = str(error).startswith(_REFUSED_IN_WORDS)
        if not (isinstance(error, OSError) or client in _CLIENTS or is_refused):
            raise
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            reason = "it does not exist"
        lines = reason.strip().splitlines()
        reason = without_secrets(lines[0] if client == "azure" else ": ".join(lines))
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "\nFree some space and run again: finished work is kept." if is_full else ""
        is_setting = getattr(error, "errno", None) in (errno.EROFS, errno.ENAMETOOLONG) or any(
            word in type(error).__name__
            for word in ("Credential", "Profile", "Validation", "Authentication")
        )
        is_refused |= client in ("azure", "gcsfs") and any(
            getattr(error, name, None) in _REFUSED for name in ("status_code", "code")
        )
        lasting = is_full or is_setting or is_refused or isinstance(error, _LASTING)
        message = f"Cannot {action} {path}: {reason.rstrip('.')}.{remedy}"
        raise StorageError(message, passing=not lasting) from None


def retrying(attempt: Callable[[], Result]) -> Result:
    """Repeat after a passing storage error. Bad data is not worth repeating."""
    for pause in RETRY_PAUSES:
        try:
            return attempt()
        except StorageError as error:
            if not error.passing:
                raise
        time.sleep(pause)
    return attempt()
