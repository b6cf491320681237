"""One job: an input, an output, and its options."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from nnmint_dask._errors import OptionError
from nnmint_dask._io.csv import is_csv
from nnmint_dask._io.listing import digest
from nnmint_dask._io.opening import open_source
from nnmint_dask._io.source import Source
from nnmint_dask._options import OutputOptions, ReadOptions, TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import RunWarning, collecting, warn

_OTHER_FORMAT = r"(?i)\.(parquet|parq|pq|arrow|feather|orc|avro|xlsx?|jsonl?|tsv|zip|zst|bz2|xz)"
_TEXT_FILE = r"(?i)\.(csv|tsv|txt|xlsx?)"

Sources = dict[str, Source]  # by role: the input, or one of _COMPANIONS
_COMPANIONS = ("residuals", "hierarchy", "history")


@dataclass(frozen=True)
class Job:
    input: str
    output: str
    options: TableOptions
    csv: ReadOptions
    handling: OutputOptions
    warnings: tuple[RunWarning, ...] = ()  # about the options alone

    @classmethod
    def of(cls, input: Any, output: Any, given: Mapping[str, Any]) -> Self:
        """Check the options, and make every path absolute."""
        given = with_absolute_paths(given)
        options = TableOptions.take(given)
        paths = storage.resolve(input), storage.resolve(output)
        handling = OutputOptions.take(given)
        with collecting() as warnings:
            options.warn_of_unused_options()
            _warn_of_names(paths[1], handling.export)
        if not options.uses_residuals:
            options = replace(options, residuals=None)
        if not options.needs_history:
            options = replace(options, history=None)
        job = cls(*paths, options, ReadOptions.take(given), handling, tuple(warnings))
        job._require_apart()
        return job

    @property
    def reads(self) -> dict[str, str]:
        """The data sets that the job reads, by role."""
        paths = {"input": self.input} | {role: getattr(self.options, role) for role in _COMPANIONS}
        return {role: path for role, path in paths.items() if path is not None}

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
        if self.options.wants_distribution:  # the default's own value, if given, is another setting
            given["draw_tolerance"] = self.options.draw_tolerance
        return {name: list(v) if isinstance(v, tuple) else v for name, v in given.items()}

    @property
    def settings_fingerprint(self) -> str:
        """Leaves out paths, whose files speak for themselves, and options that are not set.

        So a later version with more options still recognises a finished output.
        """
        defaults = {f.name: f.default for kind in (TableOptions, ReadOptions) for f in fields(kind)}
        defaults["quantiles"] = []  # as JSON has it; the first release counted its empty lists
        return digest(
            {
                k: v
                for k, v in self.settings.items()
                if k not in _COMPANIONS and v != defaults.get(k)
            }
        )

    def open_sources(self) -> Sources:
        sources = {r: open_source(path, f"the {r}", self.csv) for r, path in self.reads.items()}
        if not any(is_csv(file.path) for source in sources.values() for file in source.files):
            self.csv.warn_of_no_csv()
        return sources


def with_absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(options)
    for name in (*_COMPANIONS, "export"):
        if given.get(name) is not None:
            try:
                given[name] = storage.resolve(given[name])
            except OptionError as error:
                raise OptionError(f"{spell(name)}: {error}", name) from None
    return given


def _warn_of_names(output: str, export: str | None) -> None:
    if re.search(rf"{_TEXT_FILE}(\.gz)?$", output):
        warn(
            "misleading-name",
            "The output is a folder of Parquet files, whatever its name",
            example=output,
            remedy=f"For one CSV file, name another output and give this as {spell('export')}.",
        )
    if export and re.search(rf"{_OTHER_FORMAT}(\.gz)?$", export):
        warn(
            "misleading-name",
            "The export is a CSV file, whatever its name",
            example=export,
            remedy=f"End {spell('export')} in .csv or .csv.gz. "
            "The output folder holds the Parquet files.",
        )


def input_fingerprint(sources: Sources) -> str:
    return digest({role: source.version for role, source in sources.items()})
