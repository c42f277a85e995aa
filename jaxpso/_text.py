"""Users' text and counts, made safe and short for a message. Every layer can use it."""

import re
from collections.abc import Iterable
from typing import Literal, Self

# Text that ends like this names a file, even a missing one, and is no list of buses or lines.
FILE_NAME = re.compile(r"\.(csv|tsv|txt|json|xlsx?|dat)$", re.IGNORECASE)


def printable(value: object) -> str:
    """Return text with its control characters spelt out, so that a terminal only shows them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [printable(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


About = Literal["all", "injections", "powers", "pmus", "circuits"]


class Caveat(str):
    """A note that could change the answer: data that was ignored, or that looks wrong.

    It stands among a problem's `notes` like any text. The command and a study print it beside the
    answer, and qualify "feasible" and "optimal".

    Args:
        text: the note.
        about: which answers on a grid it bears on: "all", those that depend on where power is
            injected ("injections"), on how much flows ("powers"), on PMU sites ("pmus"), or on
            how many circuits join two buses ("circuits").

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
    """Put a file's name before each note. A caveat stays one."""
    return tuple(
        Caveat(f"{source}: {note}", note.about) if isinstance(note, Caveat) else f"{source}: {note}"
        for note in notes
    )


def concerning(notes: Iterable[str], *about: About) -> tuple[str, ...]:
    """Make plain notes of the caveats that cannot bear on the problem at hand."""
    return tuple(
        str(note) if isinstance(note, Caveat) and note.about not in ("all", *about) else note
        for note in notes
    )
