"""Blobs on Azure Storage, through adlfs."""

import os
import uuid
from typing import Any

from nnmint_dask._errors import InputError
from nnmint_dask._storage.bucket import Bucket, session
from nnmint_dask._storage.paths import AZURE_URL, Entry

CONNECTION_STRING = "AZURE_STORAGE_CONNECTION_STRING"
_ACCOUNT = "AZURE_STORAGE_ACCOUNT_NAME"
_COPY_POLL_SECONDS = 0.2
# The fields of a connection string, as deltalake names them.
_DELTA_OPTIONS = {
    "accountname": "azure_storage_account_name",
    "accountkey": "azure_storage_account_key",
    "sharedaccesssignature": "azure_storage_sas_token",
    "blobendpoint": "azure_storage_endpoint",
}


def connection_fields() -> dict[str, str]:
    """Return the fields of the connection string, with their names in lower case."""
    fields = (field.partition("=") for field in os.environ.get(CONNECTION_STRING, "").split(";"))
    return {name.strip().lower(): value.strip() for name, _, value in fields if value}


class Azure(Bucket):
    """The account is the one that `path` names, or else that of the environment."""

    def __init__(self, path: str) -> None:
        url = AZURE_URL.match(path)
        assert url is not None
        self._at, account = url["at"] or "", url["account"]
        connected = connection_fields().get("accountname")
        if account and connected and account != connected:  # adlfs would use the other in silence
            raise InputError(
                f"{path} is in the account {account}, but {CONNECTION_STRING} is for {connected}.\n"
                "Correct the one or the other."
            )
        self._account = account or connected or os.environ.get(_ACCOUNT)
        if not (self._account or connection_fields()):
            raise InputError(
                f"{path} names no storage account.\nSet {_ACCOUNT} or {CONNECTION_STRING}, or "
                "write abfs://CONTAINER@ACCOUNT.dfs.core.windows.net/FOLDER."
            )
        self._fs = session("azure", "abfs", self._connect)

    def _connect(self) -> Any:
        from adlfs import AzureBlobFileSystem

        # Older versions would sign in anonymously, and so never use a managed identity.
        anonymous = {} if "AZURE_STORAGE_ANON" in os.environ else {"anon": False}
        try:
            return AzureBlobFileSystem(
                account_name=self._account,
                connection_string=os.environ.get(CONNECTION_STRING) or None,
                use_listings_cache=False,
                **anonymous,
            )
        except ValueError:  # its message may quote the key
            raise InputError(
                f"The settings of the Azure storage account cannot be read. Check {_ACCOUNT} and "
                f"{CONNECTION_STRING}."
            ) from None

    def _key(self, path: str) -> str:
        return path.replace(self._at, "", 1)

    def _entry(self, info: dict[str, Any]) -> Entry:
        container, _, blob = info["name"].partition("/")
        path, modified = f"abfs://{container}{self._at}/{blob}", info["last_modified"].timestamp()
        return Entry(path, info["size"], info["etag"].strip('"'), modified)

    def place(self, source: str, target: str) -> None:
        """A copy may still be under way when the service answers, and adlfs does not wait."""
        from fsspec.asyn import sync

        super().place(source, target)
        sync(self._fs.loop, self._wait_for_copy, target)

    async def _wait_for_copy(self, target: str) -> None:
        import asyncio  # slow to import, and most runs never come here

        container, blob, _ = self._fs.split_path(self._key(target))
        client = self._fs.service_client.get_blob_client(container, blob)
        while (status := (await client.get_blob_properties()).copy.status) == "pending":
            await asyncio.sleep(_COPY_POLL_SECONDS)
        if status in ("aborted", "failed"):
            raise OSError(f"its copy {status}")

    def touch(self, path: str) -> None:
        self._fs.setxattrs(self._key(path), is_directory="false", renewal=uuid.uuid4().hex)

    def delta_options(self) -> dict[str, str]:
        fields = connection_fields()
        options = {name: fields[field] for field, name in _DELTA_OPTIONS.items() if field in fields}
        if self._account:
            options["azure_storage_account_name"] = self._account
        if fields.get("blobendpoint", "").startswith("http:"):
            options["allow_http"] = "true"
        return options
