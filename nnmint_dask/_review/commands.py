"""The words of an `nnmint reconcile` command that is suggested to the user."""

import os
import re
from collections.abc import Iterable, Sequence

from nnmint_dask._options import OptionGroup
from nnmint_dask._spelling import flag
from nnmint_dask._storage import storage
from nnmint_dask._storage.patterns import fixed_folder, is_pattern


def reconcile_command(sources: Sequence[str], suffix: str = "") -> list[str]:
    """Return those before the flags. The output's name ends in `suffix`.

    It lies beside the first source or, where the user may not write there, in the working folder.
    """
    sources = [f"./{source}" if source.startswith("-") else source for source in sources]
    output = _output_beside(sources[0], suffix)
    folder = os.path.dirname(storage.resolve(output))
    if os.path.isdir(folder) and not os.access(folder, os.W_OK):
        output = os.path.join(".", os.path.basename(output))
    return ["nnmint", "reconcile", *sources, output]


def flags_for(options: OptionGroup, names: Iterable[str]) -> list[str]:
    """Return the words for those of these options that differ from their defaults."""
    words = []
    for name in names:
        if (value := getattr(options, name)) == getattr(type(options), name):
            continue
        values = value if isinstance(value, tuple) else (value,)
        if value is True:
            words.append(flag(name))
        elif name == "total_label":  # a label may hold a comma
            words += [word for label in values for word in (flag(name), label)]
        else:
            words += [flag(name), ",".join(map(str, values))]
    return words


def _output_beside(source: str, suffix: str) -> str:
    if is_pattern(storage.resolve(source)):
        source = fixed_folder(storage.resolve(source))
    if table := re.fullmatch(r"(.+)/metadata/[^/]+\.metadata\.json(\.gz)?", source):
        source = table[1]
    if os.path.basename(source.rstrip("/")) in ("", ".", ".."):
        source = storage.resolve(source)
    # Within a partitioned data set, the output would be read as more input.
    source = source.rstrip("/")
    if inner := re.fullmatch(r"(.*?[^/=])((/[^/=]+=[^/]*)+)", source):
        return f"{_output_beside(inner[1], suffix)}{inner[2]}"
    stem = re.sub(
        r"(?i)\.(parquet|parq|pq|csv|tsv|txt|tab|xlsx|zip)(\.(gz|bz2|zst|zip))?$", "", source
    )
    return f"{stem}_reconciled{suffix}"
