"""The look of every figure, for the command's plots and a study's report."""

import contextlib
import warnings
from collections.abc import Iterator

import matplotlib

_STYLE = {
    "text.parse_math": False,  # a "$" in a user's name is a dollar sign
    "text.usetex": False,
    "svg.hashsalt": "jaxpso",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "axes.titlesize": 11,
    "legend.frameon": False,
    "font.size": 9,
}


@contextlib.contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
