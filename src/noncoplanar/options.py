"""How a command's options are declared: once, for the command line, Python and a campaign's sheet.

A command's ``options.py`` has a frozen dataclass, whose fields are made by ``option`` and whose
``__post_init__`` refuses bad values. ``--help`` loads these modules, so they import nothing heavy
at their top.
"""

import inspect
import textwrap
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable, Iterable
from dataclasses import MISSING, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

REQUIRED: Any = MISSING  # in place of a default
LIGHT_M_S = 299_792_458.0
OUTPUT_HELP = "the file to write (default: standard output)"
SPEED_HELP = "the speed of the wave (default: that of light)"
CALIBRATION_HELP = "apply this result of the calibrate command"
POSITION_HELP = "the σ of each antenna's surveyed position, along each axis"
CABLE_HELP = "the σ of each cable delay"


@dataclass(frozen=True)
class Group:
    """A heading in ``--help``, with a sentence on how the options under it go together."""

    title: str
    description: str | None = None


@dataclass(frozen=True)
class Option:
    """One option of a command. ``option`` describes the fields."""

    name: str
    default: Any
    type: type
    help: str
    metavar: str | tuple[str, ...] | None = None
    nargs: Literal[2, "+"] | None = None
    repeated: bool = False
    choices: tuple[str, ...] | None = None
    group: Group | None = None
    python: str = ""

    @property
    def flag(self) -> str:
        """The option's name on the command line, such as ``--range-m``."""
        return "--" + self.name.replace("_", "-")

    @property
    def required(self) -> bool:
        """Whether the option has no default."""
        return self.default is REQUIRED


def option(
    default: Any,
    type: type,
    help: str,
    metavar: str | tuple[str, ...] | None = None,
    *,
    nargs: Literal[2, "+"] | None = None,
    repeated: bool = False,
    choices: tuple[str, ...] | None = None,
    group: Group | None = None,
    python: str = "",
) -> Any:
    """Declare an option, as a field of a dataclass. The field's name is the option's.

    Args:
        default: its value if none is given, or REQUIRED.
        type: what one word of a command line or sheet becomes: float, int, str or Path.
            With bool, the flag takes no value.
        help: what it means, for ``--help`` and for Python's ``help``.
        metavar: what stands for its value in ``--help``.
        nargs: 2 for a pair of values, or "+" for a list.
        repeated: it is a list, and the flag is given again for each value.
        choices: the only words that it takes.
        group: its heading in ``--help``.
        python: further sentences for Python's ``help``, such as that it may be an array.
    """
    declared = Option("", default, type, help, metavar, nargs, repeated, choices, group, python)
    return field(default=default, metadata={"option": declared})


def options_of(declaration: type) -> dict[str, Option]:
    """Return the options that a dataclass declares, by name."""
    return {
        each.name: replace(each.metadata["option"], name=each.name)
        for each in fields(declaration)
        if "option" in each.metadata
    }


def add_options(parser: ArgumentParser, options: Iterable[Option]) -> None:
    """Give a command's parser a flag for each option, under the heading of its group."""
    sections: dict[Group | None, Any] = {None: parser}
    for each in options:
        if each.group and each.group not in sections:
            title, description = each.group.title, each.group.description
            sections[each.group] = parser.add_argument_group(title, description)
        sections[each.group].add_argument(each.flag, **_for_argparse(each))


def takes_options(declaration: type) -> Callable[[Function], Function]:
    """Show a dataclass's options in the signature and docstring of a function with ``**options``.

    The docstring must end with its ``Args``. The function itself is not wrapped. It passes its
    keywords to the dataclass, which raises TypeError for one that is unknown or missing.
    """

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        options = options_of(declaration)
        keywords = inspect.signature(declaration).parameters
        added = [keywords[name] for name in options]
        function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        lines = map(_for_docstring, options.values())
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", *lines])
        return function

    return describe


def _for_argparse(option: Option) -> dict[str, Any]:
    """Return the keywords with which ``add_argument`` makes an option's flag."""
    keywords: dict[str, Any] = {"help": option.help.replace("%", "%%")}
    if option.required:
        keywords["required"] = True
    else:
        keywords["default"] = [] if option.default == () else option.default
    if option.type is bool:
        return keywords | {"action": "store_true"}
    if option.repeated:
        keywords["action"] = "append"
    elif option.nargs == "+":
        keywords["action"] = "extend"
    keywords |= {"type": option.type, "nargs": option.nargs}
    return keywords | {"metavar": option.metavar, "choices": option.choices}


def _for_docstring(option: Option) -> str:
    """Return an option's entry among the ``Args`` of a docstring."""
    text = f"{option.name}: {option.help}. {option.python}"
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)


def add_run_options(parser: ArgumentParser) -> None:
    """Add the options of every command that starts Snakemake."""
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the results, figures and report",
    )
    add("--cores", type=int, metavar="N", help="how many cores to use (default: all)")
    add(
        "--profile",
        metavar="NAME",
        help="a Snakemake profile, or 'slurm' for the shipped one; "
        "other options for Snakemake go last, after --",
    )


def add_settings_options(parser: ArgumentParser) -> None:
    """Add the options that change the settings of config.yaml."""
    add = parser.add_argument
    add(
        "--config",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="change settings of config.yaml for this run",
    )
    add(
        "--configfile",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="read settings from a YAML file; if given again, the later file wins",
    )


def add_survey_settings(parser: ArgumentParser) -> None:
    """Add the flags that stand for ``--config sigma_position_m=X sigma_cable_ns=X``."""
    group = parser.add_argument_group(
        "errors of the survey",
        "With either above 0, a file's columns of the same names override both, row by row.",
    )
    position = "the σ of each antenna's position, along any axis (default: 0)"
    cable = "the σ of each cable's delay (default: 0)"
    group.add_argument("--sigma-position-m", **sets("sigma_position_m"), metavar="X", help=position)
    group.add_argument("--sigma-cable-ns", **sets("sigma_cable_ns"), metavar="X", help=cable)


def sets(key: str) -> dict[str, Any]:
    """Return the keywords of ``add_argument`` for a flag that stands for ``--config key=VALUE``."""

    def assignment(value: str) -> str:
        if not value.strip():  # as from an unset variable in a script; it would turn the flag off
            raise ArgumentTypeError("its value is empty")
        return f"{key}={value}"

    return {"type": assignment, "action": "append", "dest": "config"}
