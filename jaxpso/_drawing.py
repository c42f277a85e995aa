"""The Matplotlib style and checks that the command's plots and a study's figures share."""

import contextlib
import warnings
from collections.abc import Iterator

import matplotlib
import numpy as np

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


def is_flat(curves: np.ndarray) -> bool:
    """Whether all finite values are equal to within the float32 of a search."""
    drawn = curves[np.isfinite(curves)]
    return np.allclose(drawn, drawn[:1], rtol=1e-6, atol=0)
