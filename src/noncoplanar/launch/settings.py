"""Gathering a run's settings from its config files and its command line."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from noncoplanar.errors import InputError
from noncoplanar.io.files import as_text, open_bytes
from noncoplanar.studies.settings import Settings, validate

MAX_BYTES = 10**6

Value = str | list[str]


def workflow_root() -> Path:
    """Return the Snakefile's folder, which is in the installed package or is the checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parents[1]


def user_path(name: str) -> Path:
    """Return the path that a setting names. It may start with ``~/`` for the home folder."""
    return Path(name).expanduser() if name.startswith("~/") else Path(name)


def load_settings(
    files: list[Path], given: Mapping[str, Any], places: Mapping[str, str] | None = None
) -> Settings:
    """Return checked settings from the config files that exist, then ``given``; later ones win.

    ``places`` says where each given value was set, for messages.
    """
    values: dict[str, Any] = {}
    where: dict[str, str] = {}
    for path in filter(Path.exists, files):
        read, lines = read_config(path)
        values |= read
        where |= lines
    where |= dict.fromkeys(given, "--config or --configfile") | dict(places or {})
    return validate(values | dict(given), where)


def command_line_settings(
    files: Sequence[Path], assignments: Sequence[str], layouts: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the values that a command line sets, and where each was set, both by key.

    They come from config ``files``, KEY=VALUE ``assignments`` and the names of ``layouts``. Array
    paths become absolute, since Snakemake works in another folder.
    """
    values: dict[str, Any] = {}
    places: dict[str, str] = {}
    for path in files:
        read, lines = read_config(path)
        values |= _with_absolute_paths(read, path.parent)
        places |= lines
    typed: dict[str, Any] = dict(map(read_assignment, assignments))
    if sum(word.startswith("sweep=") for word in assignments) > 1:
        raise InputError("a run takes one sweep; give each of the others a run of its own")
    if layouts:
        typed["layouts"] = [os.fspath(Path(name).absolute()) for name in layouts]
    return values | _with_absolute_paths(typed, Path()), places | dict.fromkeys(typed, "--config")


def read_config(path: Path) -> tuple[dict[str, Value], dict[str, str]]:
    """Return a config file's values as text, and the file and line of each, both by key."""
    values: dict[str, Value] = {}
    places: dict[str, str] = {}
    with open_bytes(path, MAX_BYTES) as raw, as_text(raw, path, MAX_BYTES) as stream:
        # Ctrl-Z comes from DOS, and no-break spaces from pasting.
        root = _compose(stream.read().rstrip("\x1a").replace("\xa0", " "))
        if root is None:  # an empty file
            return values, places
        if not isinstance(root, yaml.MappingNode):
            raise InputError("needs lines of the form `key: value`, with a space after the colon")
        for name, node in root.value:
            key, line = str(name.value), name.start_mark.line + 1
            if key in values:
                raise InputError(f"line {line}: {key} is set twice")
            values[key], places[key] = _value(node, f"line {line}: {key}"), f"{path}: line {line}"
    return values, places


def read_assignment(word: str) -> tuple[str, Value]:
    """Split ``key=value`` or ``key=[one, two]`` from a command line into its key and value."""
    key, equals, text = word.partition("=")
    if not equals:
        raise InputError(f"--config takes KEY=VALUE, not {word!r}; name array files before it")
    if text.startswith("[") and text.endswith("]"):
        return key, _value(_compose(text), key)
    return key, text


def _compose(text: str) -> yaml.Node | None:
    """Parse YAML into nodes, which keep their line numbers and leave every value as text."""
    try:
        return yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{line}not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("not valid YAML: it has control characters or endless nesting") from None


def _value(node: yaml.Node | None, place: str) -> Value:
    """Return the text, or list of texts, in a YAML node. Anything nested is an InputError."""
    if isinstance(node, yaml.ScalarNode):
        return str(node.value)
    if isinstance(node, yaml.SequenceNode) and all(
        isinstance(item, yaml.ScalarNode) for item in node.value
    ):
        return [str(item.value) for item in node.value]
    raise InputError(f"{place} must be a value or a plain list")


def _with_absolute_paths(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the settings with absolute paths for baselines, and for arrays that ``folder`` has."""

    def anchor(name: Any) -> Any:
        if isinstance(name, list):
            return [anchor(item) for item in name]
        return str((folder / name).absolute()) if name and (folder / name).exists() else name

    anchored = dict(values)
    for key in {"array", "layouts", "source_table"} & values.keys():
        anchored[key] = anchor(values[key])
    for key in ("baseline", "save_baseline"):
        if (name := values.get(key)) and isinstance(name, str):
            anchored[key] = str((folder / user_path(name)).absolute())
    return anchored
