"""Read binary programs from MPS and LP files, which HiGHS parses, and from dimod's models."""

import gzip
import io
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxpso._account import record_origin
from jaxpso._errors import InputError
from jaxpso._text import Caveat, counted, listing, printable
from jaxpso.cases import _limits
from jaxpso.cases._files import decode, read_bytes
from jaxpso.problems.program import BinaryProgram

_MPS_SECTION = re.compile(r"^[ \t]*ROWS[ \t]*$.*?^[ \t]*COLUMNS[ \t]*$", re.I | re.M | re.S)
_MOST_WARNINGS = 10


def _text(path: Path, source: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    data = read_bytes(path, _limits.FILE_BYTES)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_limits.FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{source}: the gzip file is damaged or cut short") from None
        _limits.check_bytes(source, len(data), _limits.FILE_BYTES, "unpacks to over")
    return decode(data, source, encoding)


def _messages(log: list[str], kind: str, source: str) -> list[str]:
    """Return HiGHS's errors or warnings, each as one line that names the user's file."""
    found = []
    for text in (text for text in log if text.startswith(kind)):
        row = re.search(r"--> .*:(\d+):\d+", text)
        words = text.removeprefix(kind).strip().splitlines()[0].removesuffix(" by HiGHS")
        words = "not a valid model" if words.startswith("Parser error") else words
        found.append(f"{source}{f', row {row[1]}' if row else ''}: {printable(words)}")
    return found


def _parsed(text: str, source: str) -> tuple[Any, list[str]]:
    """Return HiGHS's model and warnings. It reads a copy whose suffix tells it the format."""
    try:
        import highspy
    except ImportError:
        raise InputError("MPS and LP files need highspy: pip install 'jaxpso[models]'") from None
    highs, log = highspy.Highs(), list[str]()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("large_matrix_value", 1e20)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    is_mps = ".mps" in Path(source.lower()).suffixes or _MPS_SECTION.search(text)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.mps" if is_mps else "model.lp")
        copy.write_bytes(text.encode())
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise InputError([*_messages(log, "ERROR:", source), f"{source}: not a valid model"][0])
    warnings = _messages(log, "WARNING:", source)
    warnings = [Caveat(text) if "ignor" in text.lower() else text for text in warnings]
    return highs.getModel(), sorted(warnings, key=lambda text: type(text) is str)[:_MOST_WARNINGS]


def _refuse_other_variables(source: str, names: list[Any], kinds: list[str]) -> None:
    """Refuse variables that are not binary. `kinds` describes each, with "" for binary."""
    if others := [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True) if kind]:
        count = counted(len(others), "variable is", "variables are")
        raise InputError(f"{source}: {count} not binary: {listing(others, 5)}")


def _program(source: str, *arrays: Any, **keywords: Any) -> BinaryProgram:
    if not keywords["names"]:
        raise InputError(f"{source}: the model has no variables")
    try:
        return BinaryProgram(*arrays, **keywords)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def from_file(path: Path, encoding: str | None) -> BinaryProgram:
    """Read an MPS or LP file. A variable that its bounds fix at 0 or 1 gets a row of its own."""
    text, notes = _text(path, source := printable(path), encoding)
    model, warnings = _parsed(text, source)
    lp, hessian, count = model.lp_, model.hessian_, model.lp_.num_col_
    names = lp.col_names_ or list(range(count))
    kinds = [kind.name[1:].lower() for kind in lp.integrality_] or ["continuous"] * count
    least, most, whole = np.array(lp.col_lower_), np.array(lp.col_upper_), np.isin(kinds, "integer")
    least, most = np.where(whole, np.ceil(least), least), np.where(whole, np.floor(most), most)
    binary = np.isin(least, (0, 1)) & np.isin(most, (0, 1)) & (least <= most)
    binary &= whole | ((least == most) & np.isin(kinds, "continuous"))
    described = zip(binary, kinds, lp.col_lower_, lp.col_upper_, strict=True)
    others = ["" if ok else f"{kind}, from {a:g} to {b:g}" for ok, kind, a, b in described]
    _refuse_other_variables(source, names, others)

    def by_column(entries: Any, rows: int) -> sparse.csc_array:
        return sparse.csc_array((entries.value_, entries.index_, entries.start_), (rows, count))

    quadratic = None
    if hessian.dim_:  # the lower triangle of Q, in an objective of x @ Q @ x / 2
        triangle = by_column(hessian, count)
        quadratic = triangle - sparse.diags_array(triangle.diagonal() / 2)
    fixed = np.flatnonzero(least == most)
    fixing = sparse.eye_array(count).tocsr()[fixed]
    rows = [re.sub(r"^HiGHS_R", "", name) for name in lp.row_names_] or range(lp.num_row_)
    record_origin(source, "cost", "the objective", lp.sense_.name[1:].lower())
    record_origin(source, "names", f"{counted(count, 'variable')}: {listing(names, 3)}")
    record_origin(source, "matrix", f"{counted(len(rows), 'row')}: {listing(rows, 3) or 'none'}")
    return _program(
        source,
        lp.col_cost_,
        quadratic,
        sparse.vstack([by_column(lp.a_matrix_, lp.num_row_), fixing]),
        np.r_[lp.row_lower_, least[fixed]],
        np.r_[lp.row_upper_, most[fixed]],
        constant=lp.offset_,
        maximize=lp.sense_.name == "kMaximize",
        names=names,
        row_names=[*rows, *(f"{names[index]} (fixed)" for index in fixed)],
        name=path.name,
        notes=(*notes, *warnings),
    )


def from_dimod(model: Any) -> BinaryProgram:
    """Convert a dimod model. Each spin becomes a bit, with spin = 2 * bit - 1."""
    import dimod

    source = "the dimod model"
    if isinstance(model, (dimod.BinaryQuadraticModel, dimod.QuadraticModel)):
        model = dimod.ConstrainedQuadraticModel.from_quadratic_model(model)
    if not isinstance(model, dimod.ConstrainedQuadraticModel):
        raise InputError(f"a {type(model).__name__} of dimod is no binary program")
    names, constraints = list(model.variables), model.constraints
    kinds = [model.vartype(name).name.lower() for name in names]
    _refuse_other_variables(source, names, [k * (k not in ("binary", "spin")) for k in kinds])
    model, index = model.spin_to_binary(inplace=False), {name: i for i, name in enumerate(names)}

    cost = np.zeros(len(names))
    cost[[index[name] for name in model.objective.linear]] = list(model.objective.linear.values())
    products = [(bias, index[u], index[v]) for u, v, bias in model.objective.iter_quadratic()]
    entries, bounds = [], []
    for row, (label, rule) in enumerate(model.constraints.items()):
        if not rule.lhs.is_linear() or rule.lhs.is_soft():
            raise InputError(f"{source}: the constraint {label!r} is soft or not linear")
        entries += [(bias, row, index[name]) for name, bias in rule.lhs.iter_linear()]
        bound, sense = rule.rhs - rule.lhs.offset, rule.sense.value
        bounds.append((-np.inf if sense == "<=" else bound, np.inf if sense == ">=" else bound))

    def matrix(triples: list[tuple[float, int, int]], rows: int) -> sparse.coo_array:
        values, *places = np.reshape(triples, (-1, 3)).T
        return sparse.coo_array((values, np.array(places, int)), (rows, len(names)))

    lower, upper = np.reshape(bounds, (-1, 2)).T
    arrays = cost, matrix(products, len(names)), matrix(entries, len(bounds)), lower, upper
    constant = model.objective.offset
    return _program(source, *arrays, constant=constant, names=names, row_names=constraints)
