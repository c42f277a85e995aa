import gzip
import itertools
import sys

import dimod
import numpy as np
import pytest

from jaxpso import InputError
from jaxpso.cases import Caveat, load_program, read_chosen
from jaxpso.problems.program import BinaryProgram

LP = """\\ A comment
Maximize
 value: 3 axe + 2 rope + 4 map(1,2) + [ 2 axe * rope - 4 rope * map(1,2) + 6 axe ^ 2 ] / 2 + 10
Subject To
 weight: 2 axe + 3 rope + 4 map(1,2) <= 6
 axe + rope >= 1
Binary
 axe rope map(1,2)
End
"""
MPS = """NAME pack
OBJSENSE
    MAX
ROWS
 N value
 L weight
 G 1
COLUMNS
 M 'MARKER' 'INTORG'
 axe value 3 weight 2
 axe 1 1
 rope value 2 weight 3
 rope 1 1
 map(1,2) value 4 weight 4
 M 'MARKER' 'INTEND'
RHS
 RHS weight 6 1 1
 RHS value -10
BOUNDS
 UP B axe 1
 BV B rope
 UP B map(1,2) 1
QUADOBJ
 axe axe 6
 axe rope 1
 rope map(1,2) -2
ENDATA
"""


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_program(tmp_path / name)

    return load


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.lp", LP),
        ("a.mps", MPS),
        ("a.LP.GZ", gzip.compress(LP.encode(), mtime=0)),
        ("a.gz", gzip.compress(MPS.encode(), mtime=0)),
        ("a.txt", MPS.replace("\n", "\r\n").encode("utf-16")),
    ],
    ids=lambda value: value if len(value) < 9 else "",
)
def test_a_file_keeps_its_sense_constant_and_names(load, name, content):
    program = load(name, content)
    assert program.maximize and program.names == ("axe", "rope", "map(1,2)") and not program.notes
    for a, r, m in itertools.product((0, 1), repeat=3):
        value = 6 * a + 2 * r + 4 * m + a * r - 2 * r * m + 10
        assert program.objective([a, r, m]) == value == -program.check([a, r, m]).cost
    assert program.check([0, 1, 1]).broken == ("row weight is 7, above its upper bound of 6",)
    assert program.check([0, 0, 1]).broken == ("row 1 is 0, below its lower bound of 1",)


def test_a_fixed_variable_stays_fixed(load):
    program = load("a.mps", MPS.replace("BV B rope", "FX B rope 1"))
    assert program.check([1, 0, 0]).broken == ("row rope (fixed) is 0, below its lower bound of 1",)


def test_what_the_parser_ignores_is_a_caveat(load):
    first, *_ = load("a.mps", MPS.replace("rope 1 1", "rope wieght 1")).notes
    assert isinstance(first, Caveat) and "wieght" in first


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.lp", LP.replace(" axe rope map", " axe map"), r"rope \(continuous, from 0 to inf\)"),
        (
            "a.mps",
            MPS.replace("axe 1\n BV", "axe 2\n BV"),
            r"not binary: axe \(integer, from 0 to 2",
        ),
        ("a.lp", LP.replace("<= 6", "<= six"), "a.lp, row 5: expected a number"),
        ("a.lp", LP.replace("weight:", "weight: [ axe * rope ] +"), "row 5: quadratic constraints"),
        ("a.mps", MPS[:150], "a.mps: "),
        ("a.gz", gzip.compress(MPS.encode(), mtime=0)[:-20], "damaged or cut short"),
        ("a.lp", "Minimize\nEnd\n", "no variables"),
    ],
    ids=lambda value: value if len(value) < 9 else "",
)
def test_a_file_that_is_no_binary_program_is_refused(load, name, content, words):
    with pytest.raises(InputError, match=words):
        load(name, content)


def test_a_missing_extra_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(InputError, match=r"jaxpso\[models\]"):
        load("a.lp", LP)


@pytest.mark.parametrize("kind", ["BINARY", "SPIN"])
def test_a_dimod_model_keeps_its_energies(kind):
    model = dimod.generators.uniform(4, kind, low=-3, high=3, seed=0)
    model.relabel_variables({0: "a", 1: ("b", 1), 2: 7, 3: 0})
    program = load_program(model)
    for sample, energy in dimod.ExactSolver().sample(model).data(["sample", "energy"]):
        x = [sample[name] > 0 for name in program.names]
        assert program.check(x).cost == pytest.approx(energy)


def test_a_constrained_dimod_model_keeps_its_rows():
    model, (a, b), spin = dimod.CQM(), dimod.Binaries("ab"), dimod.Spin("s")
    model.set_objective(2 * a * spin - b + 1)
    model.add_constraint(a + spin + 1 <= 2, "low")
    model.add_constraint(a - b == 0, "same")
    model.add_constraint(b + dimod.Binary("unpriced") >= 1, "high")
    program = load_program(model)
    for x in itertools.product((0, 1), repeat=4):
        sample = dict(zip(program.names, x, strict=True))
        sample["s"] = 2 * sample["s"] - 1
        check = program.check(x)
        assert check.cost == model.objective.energy(sample)
        broken = [label for label, miss in model.violations(sample).items() if miss > 0]
        assert [text.split()[1] for text in check.broken] == broken
    model.add_constraint(a * b <= 0, "product")
    with pytest.raises(InputError, match="'product' is soft or not linear"):
        load_program(model)
    with pytest.raises(InputError, match=r"not binary: n \(integer\)"):
        load_program(a + dimod.Integer("n"))


NAMED = BinaryProgram(np.ones(3), names=["axe", "rope", "map(1,2)"])


@pytest.mark.parametrize(
    "text",
    [
        "axe, map(1,2)",
        "axe\nmap(1,2)\n",
        '{"problem": "program", "best": {"chosen": ["axe", "map(1,2)"]}}',
        'variable,value\naxe,1\nrope,0\n"map(1,2)",1\n',
        "# Objective value = 2\naxe 1\nrope -0\nmap(1,2) 0.9999999\n",
        "Value;Name;Note\n1;axe;sharp\n1;map(1,2);\n",
        "=obj= 2\naxe 1\nmap(1,2) 1\n",
        "solution status: optimal\nobjective value: 2\naxe  1 \t(obj:1)\nmap(1,2) 1 \t(obj:1)\n",
    ],
)
def test_an_answer_is_read_as_solvers_write_it(tmp_path, text):
    (tmp_path / "a.sol").write_text(text)
    assert read_chosen(tmp_path / "a.sol", NAMED).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("axe 1\nroap 1", "row 2: program has no variable 'roap'"),
        ("axe 1\nrope 0.5", "row 2: 'rope' is '0.5', not 0 or 1"),
        ("variable,value\naxe,\nrope,\n", "value"),
        ("axe 1\naxe 0", "both 0 and 1"),
    ],
)
def test_a_wrong_answer_is_refused(tmp_path, text, words):
    (tmp_path / "a.sol").write_text(text)
    with pytest.raises(InputError, match=words):
        read_chosen(tmp_path / "a.sol", NAMED)
