"""Import a user's object that a study or a flag names as `module:name`."""

import contextlib
import functools
import importlib
import re
import sys
from pathlib import Path
from typing import Any

from jaxpso._errors import InputError
from jaxpso._text import quoted

_REFERENCE = re.compile(r"(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")


def is_reference(value: Any) -> bool:
    return isinstance(value, str) and _REFERENCE.fullmatch(value) is not None


def imported(option: str, reference: str, folder: Path) -> Any:
    """Return the object that `reference` names. `folder` is searched first for its module."""
    module, _, name = reference.partition(":")
    sys.path.insert(0, str(folder))
    try:
        importlib.invalidate_caches()
        found = importlib.import_module(module)
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{option} {quoted(reference)} cannot be imported ({cause})") from error
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
    try:
        return functools.reduce(getattr, name.split("."), found)
    except AttributeError:
        raise InputError(f"{option} {quoted(reference)}: {module} has no {name}") from None


def method_from(value: Any, folder: Path) -> Any:
    """Return `value`, or the algorithm that it names. A class is called without arguments."""
    if not is_reference(value):
        return value
    found = imported("method", value, folder)
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise InputError(
            f"method {quoted(value)} needs arguments; name an instance ({error})"
        ) from None
