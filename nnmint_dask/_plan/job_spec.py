"""One job: an input, an output, and its options."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from nnmint_dask._errors import OptionError
from nnmint_dask._io.csv import is_csv
from nnmint_dask._io.listing import SourceFile, digest, list_sources
from nnmint_dask._options import CsvOptions, OutputOptions, TableOptions, flag
from nnmint_dask._storage import storage
from nnmint_dask._warnings import RunWarning, collecting, warn

_OTHER_FORMAT = r"(?i)\.(parquet|parq|pq|arrow|feather|orc|avro|xlsx?|jsonl?|tsv|zip|zst|bz2|xz)"
_TEXT_FILE = r"(?i)\.(csv|tsv|txt|xlsx?)"


@dataclass(frozen=True)
class Job:
    input: str
    output: str
    options: TableOptions
    csv: CsvOptions
    handling: OutputOptions
    warnings: tuple[RunWarning, ...] = ()  # about the options alone

    @classmethod
    def of(cls, input: Any, output: Any, given: Mapping[str, Any]) -> Self:
        """Check the options, and make every path absolute."""
        given = dict(given)
        for name in ("residuals", "hierarchy", "export"):
            if given.get(name) is not None:
                try:
                    given[name] = storage.resolve(given[name])
                except OptionError as error:
                    raise OptionError(f"{flag(name)}: {error}", name) from None
        options = TableOptions.take(given)
        paths, handling = (
            (storage.resolve(input), storage.resolve(output)),
            OutputOptions.take(given),
        )
        with collecting() as found:
            options.warn_of_unused_options()
            _warn_of_names(paths[1], handling.export)
        if not options.needs_residuals:
            options = replace(options, residuals=None)
        job = cls(*paths, options, CsvOptions.take(given), handling, tuple(found))
        job._require_apart()
        return job

    @property
    def reads(self) -> dict[str, str]:
        """The data sets that the job reads, by role."""
        paths = self.input, self.options.residuals, self.options.hierarchy
        roles = zip(("input", "residuals", "hierarchy"), paths, strict=True)
        return {role: path for role, path in roles if path is not None}

    def _require_apart(self) -> None:
        pairs = [("output", self.output, *read) for read in self.reads.items()]
        if export := self.handling.export:
            others = {**self.reads, "output": self.output}
            pairs += [("export", export, *other) for other in others.items()]
        for role, path, other_role, other in pairs:
            if storage.is_within(path, other) or storage.is_within(other, path):
                raise OptionError(
                    f"The {role} {path} overlaps the {other_role} {other}. "
                    f"Put the {role} somewhere else.",
                    role,
                )

    @property
    def settings(self) -> dict[str, Any]:
        """Every option that can change the result, as JSON holds it."""
        groups = (self.options, self.csv)
        given = {f.name: getattr(group, f.name) for group in groups for f in fields(group)}
        del given["strict"]
        given["tolerance"] = self.options.effective_tolerance
        given["max_iterations"] = self.options.effective_max_iterations
        return {name: list(v) if isinstance(v, tuple) else v for name, v in given.items()}

    @property
    def settings_fingerprint(self) -> str:
        """Leaves out paths, whose files speak for themselves, and options that are not set.

        So a later version with more options still recognises a finished output.
        """
        defaults = {f.name: f.default for kind in (TableOptions, CsvOptions) for f in fields(kind)}
        ignored = ("residuals", "hierarchy")
        return digest(
            {k: v for k, v in self.settings.items() if k not in ignored and v != defaults[k]}
        )

    def list_sources(self, quiet: bool = False) -> dict[str, list[SourceFile]]:
        found = {
            role: list_sources(path, f"the {role}", quiet) for role, path in self.reads.items()
        }
        if not quiet and not any(is_csv(file.path) for files in found.values() for file in files):
            self.csv.warn_of_no_csv()
        return found


def _warn_of_names(output: str, export: str | None) -> None:
    if re.search(rf"{_TEXT_FILE}(\.gz)?$", output):
        warn(
            "misleading-name",
            "The output is a folder of Parquet files, whatever its name",
            example=output,
            remedy="For one CSV file, name another output and pass --export with this path.",
        )
    if export and re.search(rf"{_OTHER_FORMAT}(\.gz)?$", export):
        warn(
            "misleading-name",
            "The export is a CSV file, whatever its name",
            example=export,
            remedy="End --export in .csv or .csv.gz. The output folder holds the Parquet files.",
        )


def input_fingerprint(sources: Mapping[str, list[SourceFile]]) -> str:
    return digest({role: [file.identity for file in files] for role, files in sources.items()})
