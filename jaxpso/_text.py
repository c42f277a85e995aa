"""Helpers that put users' text, lists and counts into messages safely, and the `Caveat` note."""

import re
from collections.abc import Iterable
from typing import Literal, Self

# Text with such an ending is taken for a file name, even if the file is missing, not for a list.
FILE_NAME = re.compile(r"\.(csv|tsv|txt|json|xlsx?|dat)$", re.IGNORECASE)


def printable(value: object) -> str:
    """Return text with its control characters escaped, so that a terminal only shows them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(items: Iterable[object], most: int = 8, separator: str = ", ") -> str:
    texts = [printable(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + more


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


About = Literal["all", "injections", "powers", "pmus", "circuits"]


class Caveat(str):
    """A note that could change the answer: data that was ignored, or that looks wrong.

    Put it among a problem's `notes` like any other text. The command and a study print it beside
    the answer, and add "for the data as read" to the verdicts "feasible" and "optimal".

    Args:
        text: the note.
        about: which answers on a grid it can change. That is "all", or those that depend on where
            power is injected ("injections"), on how much flows ("powers"), on PMU sites ("pmus"),
            or on how many circuits join two buses ("circuits").

    Examples:
        >>> notes = ("no reserve is given", Caveat("ignored: column 'ramp'"))
        >>> [note for note in notes if isinstance(note, Caveat)]
        ["ignored: column 'ramp'"]
    """

    about: About

    def __new__(cls, text: str, about: About = "all") -> Self:
        caveat = super().__new__(cls, text)
        caveat.about = about
        return caveat


def caveats(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, Caveat)]


def sourced(source: str, notes: Iterable[str]) -> tuple[str, ...]:
    """Put a file's name before each note. Caveats remain caveats."""
    return tuple(
        Caveat(f"{source}: {note}", note.about) if isinstance(note, Caveat) else f"{source}: {note}"
        for note in notes
    )


def concerning(notes: Iterable[str], *about: About) -> tuple[str, ...]:
    """Turn caveats into plain notes, unless they are about "all" or about one of `about`."""
    return tuple(
        str(note) if isinstance(note, Caveat) and note.about not in ("all", *about) else note
        for note in notes
    )
