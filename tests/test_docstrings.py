"""Public functions and classes document their arguments and result, and show an example."""

import enum
import importlib
import inspect
import pkgutil
import re

import pytest

import jaxpso


def public_modules(package):
    yield package
    for found in pkgutil.iter_modules(getattr(package, "__path__", [])):
        if not found.name.startswith("_") and found.name not in ("cli", "data"):
            yield from public_modules(importlib.import_module(f"{package.__name__}.{found.name}"))


MODULES = {module.__name__: module for module in public_modules(jaxpso)}


def gaps(thing):
    """What a docstring lacks. A record, with only `Attributes:`, needs no example."""
    text = inspect.getdoc(thing) or ""
    if inspect.isclass(thing):
        maker = thing.__new__ if issubclass(thing, tuple) else thing.__init__
        own = inspect.isfunction(maker) and not issubclass(thing, enum.Enum)
        own = own and not getattr(thing, "_is_protocol", False)
        names = list(inspect.signature(maker).parameters)[1:] if own else []
        needs_example = "Args:" in text or (names and "Attributes:" not in text)
    else:
        signature = inspect.signature(thing)
        names, needs_example = list(signature.parameters), True
        if signature.return_annotation is not None and not re.search("Returns:|Yields:", text):
            yield "Returns:"
    described = re.findall(r"^ +([*\w, ]+):", text, re.MULTILINE)
    described = re.findall(r"\w+", " ".join(described))
    yield from (name for name in names if name not in described and not name.startswith("_"))
    if needs_example and ">>> " not in text:
        yield "an example"


@pytest.mark.parametrize("name", MODULES)
def test_public_docstrings_are_whole(name):
    things = {each: getattr(MODULES[name], each) for each in MODULES[name].__all__}
    lacking = [
        f"{each} lacks {', '.join(missing)}"
        for each, thing in things.items()
        if (inspect.isclass(thing) or inspect.isfunction(inspect.unwrap(thing)))
        and (missing := list(gaps(thing)))
    ]
    assert not lacking, "\n".join(lacking)
