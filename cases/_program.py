"""Load a binary program. Slow imports are deferred, since `--help` imports this file."""

from typing import TYPE_CHECKING, Any, Unpack

from jaxpso._errors import InputError
from jaxpso.cases._reading import Reading, ReadingOptions, combine

if TYPE_CHECKING:
    from jaxpso.problems.program import BinaryProgram


def load_program(
    case: Any, reading: Reading | None = None, **options: Unpack[ReadingOptions]
) -> "BinaryProgram":
    """Read a model from another tool, with its sense, its constant and its names.

    Args:
        case: an MPS or LP file, gzipped or not, which needs the extra `models`. Or a binary or
            constrained quadratic model of dimod, in which a spin of +1 becomes a bit of 1.
        reading: options for reading the file. Only its `encoding` applies.
        **options: the fields of `Reading`, as keywords.

    Returns:
        The program. Its `notes` say what was skipped.

    Examples:
        >>> import dimod
        >>> program = load_program(dimod.BQM({"up": -1}, {("up", "down"): 2}, 0, "SPIN"))
        >>> program.names, program.objective([1, 0])
        (('up', 'down'), -3.0)
    """
    from jaxpso.cases import _models
    from jaxpso.cases._files import as_path

    if (path := as_path(case)) is not None:
        return _models.from_file(path, combine(reading, options).encoding)
    if any(kind.__module__.startswith("dimod.") for kind in type(case).__mro__):
        return _models.from_dimod(case)
    raise InputError(f"a program is an MPS or LP file or a dimod model, not {case!r:.50}")
