"""A workflow file: jobs that run together, and the cluster that they share.

PyYAML only composes the document, so every scalar stays text and every entry knows its line.
That saves no time, but misreadings: `safe_load` changes 7 of the 8 labels that the tests try, such
as `no` to False and `007` to 7. `BaseLoader` keeps those, but ignores `<<` and takes `~` for text.
Both keep the last of two equal keys without a word, and give no line for a mistake in a value.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from itertools import permutations, product
from typing import Any

import yaml

from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._io.encoding import CODE_PAGE, encoding_of
from nnmint_dask._options import (
    AGGREGATE_OPTIONS,
    JOB_OPTIONS,
    ClusterOptions,
    definitions,
    option_names,
)
from nnmint_dask._options import parsers as parse
from nnmint_dask._plan.job_spec import AggregateJob, FileJob, Job
from nnmint_dask._storage import storage
from nnmint_dask._storage.patterns import overlap

MAX_JOBS = 200  # each has a thread and a lease
MAX_BYTES = 2**20
MAX_DEPTH = 10

_MERGE = "tag:yaml.org,2002:merge"
_PLAIN_TAGS = {f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "seq", "map")}
_SECTIONS = ("defaults", "jobs")
# The keys that a job may have, each with its parser.
_KEYS: dict[str, Any] = {"name": parse.text, "input": parse.path, "output": parse.path}
_KEYS |= {name: o.parser for name, o in definitions(*AGGREGATE_OPTIONS, *JOB_OPTIONS).items()}
_PLACEHOLDER = re.compile(
    r"""\$\$ | \$(?P<bare>[A-Za-z_]\w*)
    | \$\{ (?P<braced>\w+) (?: :- (?P<default>(?:\{date\}|[^{}])*) )? \}
    | \$?\{[^{}]*\}?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class _Setting:
    value: Any  # a node, until it is read
    line: int  # of its key


def _line_of(node: yaml.Node) -> int:
    return node.start_mark.line + 1


class _Document:
    """A YAML file as a tree of nodes. Its errors name the file and the line."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._entries: dict[yaml.Node, dict[str, _Setting]] = {}
        self._lines: list[str] = []  # none yet, should reading fail
        self._lines = self._read().split("\n")
        self.root = self._compose("\n".join(self._lines))

    def _written_on(self, line: int) -> str:
        return "".join(self._lines[line - 1 : line])

    def mistake(self, line: int, message: str) -> OptionError:
        if "\N{NO-BREAK SPACE}" in self._written_on(line):
            message += "\nThe line has a no-break space, which YAML takes for a letter. Retype it."
        return OptionError(f"{self.path}, line {line}: {message}")

    def _read(self) -> str:
        try:
            with open(self.path, "rb") as file:
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise OptionError(
                f"Cannot read the workflow {self.path}: {error.strerror}. Name a local YAML file."
            ) from None
        if len(content) > MAX_BYTES:
            raise OptionError(f"{self.path} is over 1 MiB, the limit for a workflow. Split it.")
        encoding = encoding_of(content).name
        try:  # YAML is Unicode, so a code page is refused
            text = content.decode("utf-8" if encoding == CODE_PAGE else encoding)
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise self.mistake(line, "This is not UTF-8. Save the file as UTF-8.") from None
        return re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))

    def _compose(self, text: str) -> yaml.Node:
        try:
            self._require_plain(text)
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.reader.ReaderError as error:
            raise self.mistake(
                text.count("\n", 0, error.position) + 1,
                f"YAML forbids the character U+{error.character:04X}. Save the file as UTF-8 text.",
            ) from None
        except yaml.MarkedYAMLError as error:
            raise self._syntax_mistake(error) from None
        if root is None:
            raise self.mistake(1, "The file is empty. A workflow has `jobs:`, a list of jobs.")
        return root

    def _require_plain(self, text: str) -> None:
        """Check with the parser, which unlike the composer does not recurse."""
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            line = event.start_mark.line + 1 if event.start_mark else 1
            if depth > MAX_DEPTH:
                raise self.mistake(line, f"This is nested more than {MAX_DEPTH} levels deep.")
            if (tag := getattr(event, "tag", None)) and tag not in _PLAIN_TAGS:
                raise self.mistake(line, f"The tag {tag} has no meaning here. Remove or quote it.")

    def _syntax_mistake(self, error: yaml.MarkedYAMLError) -> OptionError:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        message = f"This is not valid YAML: {error.problem}"
        if error.context and error.context_mark and error.context_mark.line + 1 != line:
            message += f" ({error.context} from line {error.context_mark.line + 1})"
        written = self._written_on(line)
        if ":\N{NO-BREAK SPACE}" in self._written_on(line - 1):  # it joins the two lines
            line, remedy = line - 1, "Put a plain space after the colon."
        elif "\t" in written:
            remedy = "Use spaces, not tabs."
        elif "{date}" in written or "${" in written or "%" in written:
            remedy = "Put the value in single quotes."
        else:
            remedy = "Check the indentation, brackets and quotes."
        return self.mistake(line, f"{message}.\n{remedy}")

    def entries(self, node: yaml.Node, what: str, depth: int = 0) -> dict[str, _Setting]:
        """Return a mapping's entries, with those that it merges by `<<`."""
        if not isinstance(node, yaml.MappingNode):
            raise self.mistake(_line_of(node), f"{what} must be lines of `name: value`.")
        if depth > MAX_DEPTH:
            raise self.mistake(_line_of(node), f"`<<` is nested more than {MAX_DEPTH} levels deep.")
        if node in self._entries:  # aliases of aliases would otherwise multiply the work
            return self._entries[node]
        written: dict[str, _Setting] = {}
        merged: dict[str, _Setting] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.mistake(_line_of(key), "A name must be a word, not a list or a mapping.")
            if key.tag == _MERGE:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self.entries(source, "What `<<` merges", depth + 1) | merged
            elif key.value in written:
                raise self.mistake(
                    _line_of(key),
                    f"'{key.value}' is already set on line {written[key.value].line}. "
                    "Remove one, or start a new job with `- `.",
                )
            else:
                written[key.value] = _Setting(value, _line_of(key))
        self._entries[node] = merged | written
        return self._entries[node]


@dataclass(frozen=True)
class Workflow:
    jobs: dict[str, FileJob]  # by name
    cluster: ClusterOptions


@dataclass(frozen=True)
class _ListedJob:
    """A job, with the lines that it came from."""

    name: str
    job: FileJob
    line: int
    settings: dict[str, _Setting]

    def line_of(self, name: str) -> int:
        return self.settings[name].line if name in self.settings else self.line


def read_workflow(path: str, day: date, overrides: Mapping[str, Any]) -> Workflow:
    """Read and check a workflow. `overrides` are options that replace the file's, in every job."""
    document = _Document(path)
    sections = document.entries(document.root, "A workflow")
    for name, entry in sections.items():
        if name not in _SECTIONS:
            misplaced = "Put it in a job or under `defaults:`."
            remedy = misplaced if name in _KEYS else suggest(name, _SECTIONS)
            raise document.mistake(entry.line, f"There is no section '{name}'. {remedy}")

    defaults = {}
    if "defaults" in sections and (node := sections["defaults"].value).value:
        defaults = _settings(document, node, "`defaults:`", day)
    listed = []
    for number, node in enumerate(_job_nodes(document, sections.get("jobs")), 1):
        settings = _with_defaults(document, _settings(document, node, "A job", day), defaults)
        job = _job(document, _line_of(node), settings, overrides)
        name = ("name" in settings and settings["name"].value) or f"job {number}"
        listed.append(_ListedJob(name, job, _line_of(node), settings))
    for name in (name for name in defaults if not any(name in one.settings for one in listed)):
        raise document.mistake(defaults[name].line, f"No job has a use for `{name}`. Drop it.")
    _require_apart(document, listed)
    return Workflow({one.name: one.job for one in listed}, _cluster(document, listed, overrides))


def _job_nodes(document: _Document, jobs: _Setting | None) -> list[yaml.Node]:
    nodes = jobs.value.value if jobs and isinstance(jobs.value, yaml.SequenceNode) else []
    if not nodes:
        raise document.mistake(
            jobs.line if jobs else 1,
            "A workflow needs `jobs:`, a list of one job or more. Start each with `- `.",
        )
    if len(nodes) > MAX_JOBS:
        raise document.mistake(
            _line_of(nodes[MAX_JOBS]),
            f"A workflow has at most {MAX_JOBS} jobs. Split it, or use `group`.",
        )
    return nodes


def _settings(document: _Document, node: yaml.Node, what: str, day: date) -> dict[str, _Setting]:
    settings = {}
    for name, entry in document.entries(node, what).items():
        try:
            settings[name] = _Setting(_value(name, entry.value, day), entry.line)
        except OptionError as error:
            raise document.mistake(entry.line, str(error)) from None
    return settings


def _with_defaults(
    document: _Document, own: dict[str, _Setting], defaults: dict[str, _Setting]
) -> dict[str, _Setting]:
    """A job with a `structure` aggregates. It takes those of the defaults that it has a use for."""
    structure = (defaults | own).get("structure")
    aggregates = structure is not None and structure.value is not None
    known = {
        "name",
        "input",
        "output",
        "structure",
        *option_names(*(AGGREGATE_OPTIONS if aggregates else JOB_OPTIONS)),
    }
    for name in (name for name in own if name not in known):
        other = "reconciles, and this one has" if aggregates else "aggregates, and this one has no"
        raise document.mistake(
            own[name].line, f"`{name}` is for a job that {other} `structure`. Drop it."
        )
    return {name: setting for name, setting in defaults.items() if name in known} | own


def _value(name: str, node: yaml.Node, day: date) -> Any:
    """Return a key's value, read by the option's rules and not YAML's. None is the default."""
    if name not in _KEYS:
        raise OptionError(f"There is no option '{name}'. {suggest(name, _KEYS)}")
    given = _as_written(name, node)
    if name == "input" and isinstance(given, list) and given:
        return [storage.resolve(_expanded(_one_line(name, path), day)) for path in given]
    if given is not None and _KEYS[name] in (parse.path, parse.path_or_table, parse.hierarchy):
        return storage.resolve(_expanded(_one_line(name, given), day))
    if given is not None and name == "name":
        return _one_line(name, given)
    if given is not None and name == "where":
        return _expanded(parse.condition(given), day)
    if _KEYS[name] is parse.switch and isinstance(given, str):
        return yaml.SafeLoader.bool_values.get(given.lower(), given)
    if given is not None and name in option_names(ClusterOptions):
        return getattr(ClusterOptions.take({name: given}), name)  # so that 4GB equals 4000MB
    return given


def _one_line(name: str, given: str | list[str]) -> str:
    if not isinstance(given, str) or not re.fullmatch(r"[^\x00-\x1f]+", given):
        raise OptionError(f"`{name}` must be one line of text.")
    return given


def _as_written(name: str, node: yaml.Node) -> str | list[str] | None:
    """Return a node's text or list of texts, or None for an unquoted `~` or `null`."""
    is_label = _KEYS[name] is parse.labels
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            if not isinstance(item, yaml.ScalarNode) or not (
                item.value or (is_label and item.style)
            ):
                raise OptionError(f"`{name}` has an item that is empty, a list or a mapping.")
        return [item.value for item in node.value]
    if isinstance(node, yaml.MappingNode) and _KEYS[name] is parse.quantile_columns:
        if not all(isinstance(item, yaml.ScalarNode) for pair in node.value for item in pair):
            raise OptionError(f"`{name}` must give each column one probability.")
        return [f"{column.value}={probability.value}" for column, probability in node.value]
    if not isinstance(node, yaml.ScalarNode):
        raise OptionError(f"`{name}` cannot be a mapping. Quote text that starts with {{.")
    if node.style is not None or node.value not in ("", "~", "null"):
        return node.value
    if not node.value:
        raise OptionError(f"`{name}` has no value. Give one, or ~ for the default.")
    if node.value == "null" and is_label:
        raise OptionError(
            f"`{name}: null` is ambiguous. Write 'null' for that text, or ~ for none."
        )
    return None


def _expanded(path: str, day: date) -> str:
    """Fill in `{date}` and environment variables."""

    def replacement(match: re.Match[str]) -> str:
        if match[0] == "$$":
            return "$"
        if match[0] == "{date}":
            return day.isoformat()
        if (variable := match["bare"] or match["braced"]) is None:
            raise OptionError(
                f"{match[0]} cannot be expanded. Use {{date}}, ${{NAME}} or ${{NAME:-default}}."
            )
        # An empty variable would move the path to the root of the disk.
        if value := os.environ.get(variable):
            return value
        if match["default"] is None:
            raise OptionError(
                f"The variable {variable} is not set, or is empty. "
                f"Set it, or write ${{{variable}:-default}}."
            )
        return _expanded(match["default"], day)

    return _PLACEHOLDER.sub(replacement, path)


def _job(
    document: _Document, line: int, settings: dict[str, _Setting], overrides: Mapping[str, Any]
) -> FileJob:
    given = {name: s.value for name, s in settings.items() if s.value is not None} | dict(overrides)
    for name in ("input", "output"):
        if name not in given:
            raise document.mistake(line, f"This job has no {name}. Add `{name}: PATH`.")
    try:
        return (AggregateJob if "structure" in given else Job).of(
            given["input"], given["output"], given
        )
    except OptionError as error:
        line = settings[error.option].line if error.option in settings else line
        raise document.mistake(line, str(error)) from None


def _writes(job: FileJob) -> dict[str, str]:
    return {"output": job.output} | ({"export": job.handling.export} if job.handling.export else {})


def _require_apart(document: _Document, listed: list[_ListedJob]) -> None:
    """Refuse two jobs of one name, and a job that writes where another reads or writes."""
    for one, other in permutations(listed[::-1], 2):
        if one.name == other.name:
            raise document.mistake(
                one.line_of("name"),
                f"The job on line {other.line} is also named '{one.name}'. Rename one.",
            )
        used = [*_writes(other.job).items()]
        used += [(use, taken) for use, paths in other.job.reads.items() for taken in paths]
        for (role, path), (use, taken) in product(_writes(one.job).items(), used):
            if overlap(path, taken):
                raise document.mistake(
                    one.line_of(role),
                    f"The {role} {path} overlaps the {use} {taken} of the job on line "
                    f"{other.line}.\nJobs run at the same time, so put it somewhere else.",
                )


def _cluster(
    document: _Document, listed: list[_ListedJob], overrides: Mapping[str, Any]
) -> ClusterOptions:
    """Return the options of the one cluster, on which the jobs must agree."""
    for one in listed:
        if one.job.handling.dry_run != listed[0].job.handling.dry_run:
            raise document.mistake(
                (one if one.job.handling.dry_run else listed[0]).line_of("dry_run"),
                "`dry_run` must be the same in every job. Set it under `defaults:`.",
            )
    agreed: dict[str, _Setting] = {}
    for one, name in product(listed, option_names(ClusterOptions)):
        setting = one.settings.get(name)
        if setting is None or setting.value is None or name in overrides:
            continue
        if agreed.setdefault(name, setting).value != setting.value:
            raise document.mistake(
                setting.line,
                f"`{name}` differs from that on line {agreed[name].line}, but the jobs share one "
                "cluster. Set it once, under `defaults:`.",
            )
    return ClusterOptions.take({name: s.value for name, s in agreed.items()} | dict(overrides))
