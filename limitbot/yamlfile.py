"""Reads YAML as people really save it, and says in one line what is wrong with it.

No message quotes the file, since a line of it may hold a secret.
"""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from limitbot.policy.errors import InvalidInput

MAX_BYTES = 16 * 1024 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALIAS_AS_COMMENT = re.compile(r"[^#]*?(?:^\s*-|[:\[,])\s*(#[^\s#:]+:[^\s,\]]+)")
_CURLY = re.compile(r"[^#]*?(?:^\s*-?|[:\[,])\s*[“”‘’„]")
_UNQUOTED_SIGIL = re.compile(r"[^#]*?(?:^\s*-\s|^|:\s|[\[{,])\s*([@!])")

Place = Sequence[str | int]


@dataclass(frozen=True)
class YamlFile:
    path: Path
    data: dict[Any, Any]
    root: Node | None

    def error(self, place: Place, problem: str) -> InvalidInput:
        node, line = self.root, None
        for step in place:
            if isinstance(node, MappingNode):
                key, node = next((p for p in node.value if p[0].value == str(step)), (None, None))
                line = key.start_mark.line if key else line
            elif isinstance(node, SequenceNode) and isinstance(step, int):
                node = node.value[step]
                line = node.start_mark.line
        name = ".".join(step for step in place if isinstance(step, str))
        return _error(self.path, line, f"{name}: {problem}" if name else problem)


def _error(path: Path, line: int | None, problem: str) -> InvalidInput:
    return InvalidInput(f"{path}{'' if line is None else f', line {line + 1}'}: {problem}")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise _error(path, None, f"can't read it: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise _error(path, None, f"it has over {MAX_BYTES:,} bytes.")
    unmarked = "utf-8-sig"
    if b"\0" in raw[:2]:
        unmarked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), unmarked)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n")
        raise _error(path, line, "this is not UTF-8. Save the file as UTF-8.") from None
    # No-break spaces come with text copied from a web page; Ctrl-Z ends some DOS files.
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")


def read_yaml(path: Path) -> YamlFile:
    text = read_text(path)
    for number, line in enumerate(text.split("\n")):
        if line.startswith("```"):
            raise _error(path, number, "this Markdown fence is not YAML. Remove the line.")
        if alias := _ALIAS_AS_COMMENT.match(_unquoted(line)):
            raise _error(path, number, f'YAML reads {alias[1]} as a comment. Write "{alias[1]}".')
        if sigil := _UNQUOTED_SIGIL.match(_unquoted(line)):
            raise _error(
                path, number, f"a value that starts with {sigil[1]} needs straight quotes."
            )
        if _CURLY.match(_unquoted(line)):
            raise _error(path, number, 'curly quotes are not quotes in YAML. Use straight ones: ".')
    yaml = YAML(typ="safe", pure=True)
    try:
        data, root = yaml.load(text), yaml.compose(text)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise _error(path, mark.line, _cause(error, text)) from None
    except (YAMLError, ValueError, TypeError, RecursionError):
        raise _error(path, None, "this is not a YAML text file.") from None
    if not isinstance(data, dict):
        raise _error(path, None, "expected settings of the form key: value, and found none.")
    return YamlFile(path, data, root)


def _unquoted(line: str) -> str:
    return re.sub(r""""[^"]*"|'[^']*'""", "''", line)


def _cause(error: MarkedYAMLError, text: str) -> str:
    if isinstance(error, DuplicateKeyError):
        return "this key is given twice. Keep one."
    marks = (mark for mark in (error.context_mark, error.problem_mark) if mark)
    for char in (text[mark.index : mark.index + 1] for mark in marks):
        if char == "\t":
            return "YAML does not allow a tab here. Use spaces."
        if char and char in "*&%`":
            return f"a value that starts with {char} needs straight quotes."
    return "this is not valid YAML. Check the indentation, colons and quotes up to here."
