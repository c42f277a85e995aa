"""The exception for bad input, warnings, and the spelling of options in messages."""

import contextlib
import json
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, Literal

Interface = Literal["python", "command", "study"]

_interface: ContextVar[Interface] = ContextVar("interface", default="python")
_SINGULAR = {"tables": "table", "columns": "column"}  # a command takes one entry for each flag


class InputError(ValueError):
    """A file, an objective or a setting cannot be used; the message says which, and why."""


@contextlib.contextmanager
def options_as_in(interface: Interface) -> Iterator[None]:
    """Make `as_option` spell options for this interface, on this thread."""
    token = _interface.set(interface)
    try:
        yield
    finally:
        _interface.reset(token)


def as_option(keyword: str, value: Any = None) -> str:
    """Write an option for a message or a note, as the person who will read it would type it.

    That is a keyword in Python, a flag under the `jaxpso` command and a key in a study. Call it
    when the message is made, not at import.

    Args:
        keyword: the option's name in Python.
        value: text, a number, a truth value or a mapping; None for the name alone.

    Returns:
        Text such as `generation="capacity"`, `--generation capacity` or `generation = "capacity"`.

    >>> as_option("keep_closed"), as_option("columns", {"max_mw": "Pmax"})
    ('keep_closed', 'columns={"max_mw": "Pmax"}')
    """
    interface = _interface.get()
    name = keyword if interface == "python" else _SINGULAR.get(keyword, keyword)
    if interface == "command":
        flag = ("--no-" if value is False else "--") + name.replace("_", "-")
        if isinstance(value, Mapping):
            return " ".join(f"{flag} {k}={v and shlex.quote(v)}" for k, v in value.items())
        bare = value is None or isinstance(value, bool)
        return flag if bare else f"{flag} {shlex.quote(str(value))}"
    if value is None:
        return name
    if interface == "python":
        return f"{name}={value if isinstance(value, bool) else _literal(value, ': ')}"
    return f"{name} = {_literal(value, ' = ')}"


def _literal(value: Any, between: str) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(", ", between))


def warn(message: str) -> None:
    """Give a warning that names the line in the user's code which called jaxpso."""
    frame: Any = sys._getframe(1)
    level = 2
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxpso.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
