"""One job: an input, an output, and its options. It reconciles, or aggregates."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

from nnmint_dask._aggregation.timelines import kinds_of
from nnmint_dask._errors import OptionError
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.opening import Sources, open_sources, resolve_paths
from nnmint_dask._options import (
    AggregateOptions,
    GroupOutputOptions,
    InputOptions,
    OutputOptions,
    TableOptions,
)
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._storage.patterns import overlap
from nnmint_dask._warnings import RunWarning, collecting, warn

_OTHER_FORMAT = (
    r"(?i)\.(parquet|parq|pq|arrow|feather|orc|avro|xls[mb]?|ods|jsonl?|tsv|zip|zst|bz2|xz)"
)
_TEXT_FILE = r"(?i)\.(csv|tsv|txt|xlsx?)"

_SIDE_INPUTS = ("residuals", "hierarchy", "history", "overrides")
# Releases counted these in the fingerprint even when they had their defaults.
_ALWAYS_COUNTED = ("keys", "value", "group", "structure", "only", "per")


@dataclass(frozen=True)
class FileJob(ABC):
    """Reads some data sets, and publishes a result."""

    command: ClassVar[str]

    inputs: tuple[str, ...]
    output: str
    options: TableOptions | AggregateOptions
    reading: InputOptions
    handling: OutputOptions
    warnings: tuple[RunWarning, ...] = ()  # about the options alone

    @property
    def reads(self) -> dict[str, tuple[str, ...]]:
        """The paths of the data sets that the job reads, by role."""
        return {"input": self.inputs}

    @property
    @abstractmethod
    def label_columns(self) -> tuple[str, ...]:
        """The result's columns that name a series."""

    @property
    @abstractmethod
    def figure_columns(self) -> tuple[str, ...]:
        """The result's values, and the columns that the job adds to them."""

    @property
    def settings(self) -> dict[str, Any]:
        """Every option that can change the result, as JSON holds it."""
        groups = (self.options, self.reading)
        given = {f.name: getattr(group, f.name) for group in groups for f in fields(group)}
        del given["strict"]
        return dict(json.loads(json.dumps(given | {"format": self.handling.format})))

    @property
    def settings_fingerprint(self) -> str:
        """Leaves out paths, whose files speak for themselves, and options that are not set.

        So a later version with more options still recognises a finished output.
        """
        groups = (self.options, self.reading, self.handling)
        usual = (f for group in groups for f in fields(group) if f.name not in _ALWAYS_COUNTED)
        defaults = json.loads(json.dumps({f.name: f.default for f in usual}))
        return digest(
            {
                k: v
                for k, v in self.settings.items()
                if k not in _SIDE_INPUTS and v != defaults.get(k)
            }
        )

    def open_sources(self) -> Sources:
        own = set(self.options.columns) - set(self.options.group)
        return open_sources(self.reads, self.reading, own)

    def _checked(self) -> Self:
        """Refuse paths that overlap, and add the warnings about the options."""
        written = {"output": self.output} | ({"export": e} if (e := self.handling.export) else {})
        read = [(role, path) for role, paths in self.reads.items() for path in paths]
        for role, path in written.items():
            for other_role, other in read + [("output", self.output)] * (role == "export"):
                if overlap(path, other):
                    raise OptionError(
                        f"The {role} {path} overlaps the {other_role} {other}. "
                        f"Put the {role} somewhere else.",
                        role,
                    )
        with collecting() as warnings:
            _warn_of_names(self.output, self.handling.export)
        return replace(self, warnings=(*self.warnings, *warnings))


@dataclass(frozen=True)
class Job(FileJob):
    """A reconciliation."""

    command = "reconcile"

    options: TableOptions
    handling: GroupOutputOptions

    @classmethod
    def of(cls, input: Any, output: Any, given: Mapping[str, Any]) -> Self:
        """Check the options, and make every path absolute."""
        given = with_absolute_paths(given)
        options = TableOptions.take(given)
        paths = resolve_paths(input), storage.resolve(output)
        handling = GroupOutputOptions.take(given)
        handling.check_sharding(options)
        with collecting() as warnings:
            options.warn_of_unused_options()
        if not options.uses_residuals:
            options = replace(options, residuals=None)
        if not options.needs_history:
            options = replace(options, history=None)
        return cls(*paths, options, InputOptions.take(given), handling, tuple(warnings))._checked()

    @property
    def reads(self) -> dict[str, tuple[str, ...]]:
        paths = {role: getattr(self.options, role) for role in _SIDE_INPUTS}
        return super().reads | {role: (path,) for role, path in paths.items() if path is not None}

    @property
    def label_columns(self) -> tuple[str, ...]:
        return self.options.axes.group_and_series

    @property
    def figure_columns(self) -> tuple[str, ...]:
        return (*self.options.value, *self.options.added_columns)

    @property
    def settings(self) -> dict[str, Any]:
        given = super().settings
        given["tolerance"] = self.options.effective_tolerance
        given["max_iterations"] = self.options.effective_max_iterations
        if self.options.wants_distribution:  # the default's own value, if given, is another setting
            given["draw_tolerance"] = self.options.draw_tolerance
        return given


@dataclass(frozen=True)
class AggregateJob(FileJob):
    command = "aggregate"

    options: AggregateOptions

    @classmethod
    def of(cls, input: Any, output: Any, given: Mapping[str, Any]) -> Self:
        options = AggregateOptions.take(given)
        paths = resolve_paths(input), storage.resolve(output)
        kinds_of(options)
        with collecting() as warnings:
            options.warn_of_unused_options()
        handling = OutputOptions.take(with_absolute_paths(given))
        return cls(*paths, options, InputOptions.take(given), handling, tuple(warnings))._checked()

    @property
    def label_columns(self) -> tuple[str, ...]:
        return self.options.labels

    @property
    def figure_columns(self) -> tuple[str, ...]:
        return self.options.value


def with_absolute_paths(options: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(options)
    for name in (*_SIDE_INPUTS, "export"):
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
            remedy=f"For one file, name another output and give this as {spell('export')}.",
        )
    if export and re.search(rf"{_OTHER_FORMAT}(\.gz)?$", export):
        warn(
            "misleading-name",
            "The export is a CSV file, whatever its name",
            example=export,
            remedy=f"End {spell('export')} in .csv, .csv.gz or .xlsx. "
            "The output folder holds the Parquet files.",
        )


def input_fingerprint(sources: Sources) -> str:
    return digest({role: source.version for role, source in sources.items()})
