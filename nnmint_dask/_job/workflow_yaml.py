"""Reads YAML as written: every scalar stays text, and every entry knows its line.

The safe loader only composes the document. Constructing it would turn the column `no` into False
and the label `007` into 7, and would keep the last of two equal keys without a word.
"""

import re
from dataclasses import dataclass

import yaml

from nnmint_dask._errors import OptionError
from nnmint_dask._io.encoding import CODE_PAGE, encoding_of

MAX_BYTES = 2**20
MAX_DEPTH = 10

_MERGE = "tag:yaml.org,2002:merge"
_PLAIN_TAGS = {f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "seq", "map")}


@dataclass(frozen=True)
class KeyedNode:
    line: int  # of its key
    node: yaml.Node


def line_of(node: yaml.Node) -> int:
    return node.start_mark.line + 1


class Document:
    """A YAML file as a tree of nodes. Its errors name the file and the line."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._entries: dict[yaml.Node, dict[str, KeyedNode]] = {}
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

    def entries(self, node: yaml.Node, what: str, depth: int = 0) -> dict[str, KeyedNode]:
        """Return a mapping's entries, with those that it merges by `<<`."""
        if not isinstance(node, yaml.MappingNode):
            raise self.mistake(line_of(node), f"{what} must be lines of `name: value`.")
        if depth > MAX_DEPTH:
            raise self.mistake(line_of(node), f"`<<` is nested more than {MAX_DEPTH} levels deep.")
        if node in self._entries:  # aliases of aliases would otherwise multiply the work
            return self._entries[node]
        written: dict[str, KeyedNode] = {}
        merged: dict[str, KeyedNode] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.mistake(line_of(key), "A name must be a word, not a list or a mapping.")
            if key.tag == _MERGE:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self.entries(source, "What `<<` merges", depth + 1) | merged
            elif key.value in written:
                raise self.mistake(
                    line_of(key),
                    f"'{key.value}' is already set on line {written[key.value].line}. "
                    "Remove one, or start a new job with `- `.",
                )
            else:
                written[key.value] = KeyedNode(line_of(key), value)
        self._entries[node] = merged | written
        return self._entries[node]
