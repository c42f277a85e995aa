"""What a study file may say, and how the rest is refused before any work."""

import inspect
import shutil

import pytest

from jaxpso import BPSO, InputError, cases, study
from jaxpso._registry import PROBLEMS
from jaxpso.cli._commands import solving_command
from jaxpso.problems.interruptible import InterruptibleLoads
from jaxpso.study._definition import read_definition
from jaxpso.study._plan import prepare

PMU = 'problem = "pmu"\ncase = "ieee14"\nmethod = "classic"\n'


@pytest.fixture
def prepared(tmp_path):
    def read(text):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return prepare(read_definition(tmp_path / "study.toml"))

    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PMU + "particels = 3", "'particels' is not a key of a study; did you mean 'particles'"),
        (PMU + "[sweep]\ninertai = [1]", "did you mean 'inertia'"),
        (PMU + "[sweeps]\ninertia = [1]", "did you mean 'sweep'"),
        (PMU + "zero-injektion = true", "did you mean 'zero-injection'"),
        (PMU + "Vmax = 3", "did you mean 'v_max'"),
        (PMU + "islands = 2", "is an option of island, not of pmu"),
        ('problme = "pmu"\ncase = "ieee14"', "did you mean 'problem'"),
        ('problem = "pmus"\ncase = "ieee14"', "did you mean 'pmu'"),
        ('problem = 3\ncase = "ieee14"', "problem must be one of"),
        ('case = "ieee14"', "name the problem"),
        ('problem = "pmu"', "name the case"),
        ('problem = "pmu"\ncase = 14', "case must be a built-in name or a path"),
        ('problem = "pmu"\ncase = "ieee1180"', "did you mean ieee118"),
        (PMU + "runs = many", "not valid TOML.*line 4"),
        (PMU + "format = 2", "has format 2"),
        (PMU + "sweep = 3", "sweep must be a table"),
        (PMU + "v_max = 3\nv-max = 4", "are the same key"),
        (PMU + "inertia = [0.9, 1]", r"put it under \[sweep\]"),
        (PMU + "[sweep]\ninertia = 1.0", "must be a list"),
        (PMU + "[sweep]\ninertia = []", "must be a list"),
        (PMU + "[sweep]\ninertia = [1, 1.0]", "twice"),
        (PMU + "[sweep]\ninertia = {from = 1, to = 0}", "inside the list"),
        (PMU + "[sweep]\ncertify = [true]", "holds for the whole study"),
        (PMU + "[sweep]\nv_max = [4, -1]", "with v_max = -1: v_max must be above 0"),
        (PMU + '[sweep]\ncase = ["ieee14", "nowhere.m"]', "with case = nowhere.m: .*nowhere"),
        (PMU + f"[sweep]\nseed = {list(range(400))}\nruns = {list(range(400))}", "the limit is"),
        (PMU + "runs = 0", "runs must be a whole number"),
        (PMU + "runs = 1e6", "runs must be a whole number"),
        (PMU + 'seed = "one"', "seed must be a whole number"),
        (PMU + 'inertia = "high"', "inertia must be one number"),
        (PMU + "inertia = {start = 1}", "or a line such as"),
        (PMU + 'zero_injection = "no"', "must be true or false"),
        (PMU + "zero_injection = true\nno_zero_injection = true", "only one of"),
        (PMU + "existing = 2.5", "existing"),
        (PMU + "time_limit = 0", "time_limit must be above 0"),
        (PMU + "history = true", "history"),
        (PMU + "table = 3", "table must be a table"),
        (PMU + "encoding = 8", "encoding must be text"),
        (PMU + "phi = 1.5", "phi must be at least 2"),
        (PMU + "phi = 2.1\ninertia = 1", "phi sets inertia itself"),
        (PMU + "phi_over_v_max = 2", "needs v_max"),
    ],
    ids=lambda value: value.removeprefix(PMU)[:30],
)
def test_refusals_come_before_any_work(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        study.run(tmp_path / "study.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_refuses_with_one_message(cli, tmp_path):
    file = tmp_path / "study.toml"
    assert cli("run", file, "--out", tmp_path / "out").code == 2
    file.write_text(PMU + "iteratons = 3")
    code, out, err = cli("run", file, "--out", tmp_path / "out")
    assert (code, out) == (2, "")
    assert (
        err == f"error: {file}: 'iteratons' is not a key of a study; did you mean 'iterations'?\n"
    )
    file.write_text(PMU)
    assert "name a folder" in cli("run", file).err
    assert "is a file, not a folder" in cli("run", file, "--out", file).err
    assert "workers must be" in cli("run", file, "--out", tmp_path / "out", "--workers", 0).err
    assert "limit is" in cli("run", file, "--out", tmp_path / "out", "--workers", 10**5).err
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("problem", ["pmu", "uc", "il", "island"])
def test_every_option_of_a_command_is_a_key(problem):
    entry = PROBLEMS[problem]
    parameters = inspect.signature(solving_command(entry, entry.command)).parameters
    for name in (*parameters, *inspect.signature(BPSO).parameters):
        value = {"certify": True, "out": "folder"}.get(name, 1)
        if name not in ("context", "case"):
            table = {"problem": problem, "case": "x", name.replace("_", "-"): value}
            definition = read_definition(table)
            assert name in definition.fixed or name in definition.notes[0]


def test_each_papers_phi(prepared):
    swarm = prepared(PMU + "phi = 2.05").settings[0].job().task.algorithm
    assert (swarm.inertia, swarm.social) == pytest.approx((0.7298, 1.4962), abs=1e-4)
    loads = 'problem = "il"\ncase = "il19"\nmethod = "classic"\n'
    for text in ("phi = 6", "v_max = 4\nphi-over-v-max = 1.5"):
        swarm = prepared(loads + text).settings[0].job().task.algorithm
        assert (swarm.inertia, swarm.cognitive, swarm.social) == (1, 6, 6)


def test_a_subclass_keeps_the_meaning_of_phi_and_its_names():
    class Mine(InterruptibleLoads):
        pass

    problem = Mine([10.0, 20.0], [2, 2], [1, 1], [0.1, 0.2], [10.0, 5.0, 20.0])
    ready = prepare(read_definition({"problem": problem, "method": "classic", "phi": 6}))
    assert {"inertia": 1, "cognitive": 6, "social": 6}.items() <= ready.record["settings"][
        0
    ].items()
    assert list(ready.record["cases"][0]["names"]) == ["load", "hour"]


def test_a_swept_transfer_gets_its_own_default_inertia(prepared):
    def inertias(text):
        ready = prepared(
            f'problem = "pmu"\ncase = "ieee14"\n{text}\n[sweep]\ntransfer = ["sigmoid", "v2"]'
        )
        return [setting["inertia"] for setting in ready.record["settings"]]

    assert inertias("") == [1, 0.9]
    assert inertias("inertia = 1") == [1, 1]


def test_a_message_names_the_studys_key(prepared):
    with pytest.raises(InputError, match=r"^existing: ieee14 has no bus 15"):
        prepared(PMU + "existing = 15")


def test_lines_names_and_defaults_in_a_sweep(prepared):
    ready = prepared(
        PMU
        + """iterations = 10
        inertia = 0.5
        plot = "best.png"
        [sweep]
        inertia = [{from = 0.9, to = 0.4}]
        survive = ["none", "pmu-loss"]
        existing = {one = 2, two = [2, 6]}
        """
    )
    assert [list(s["swept"].values()) for s in ready.record["settings"]] == [
        ["0.9 to 0.4", survive, existing]
        for survive in ("none", "pmu-loss")
        for existing in ("one", "two")
    ]
    assert [(p.survive, p.existing.sum()) for p in ready.problems[1:3]] == [
        (None, 2),
        ("pmu-loss", 1),
    ]
    line = ready.settings[0].job().task.algorithm.inertia
    assert [line(0), line(5), line(10)] == pytest.approx([0.9, 0.65, 0.4])
    assert ready.record["notes"] == [
        "inertia is swept, so its value above [sweep] is not used",
        "plot has no effect in a study, which writes report.html",
    ]


def test_the_islanding_options(prepared):
    ready = prepared(
        'problem = "island"\ncase = "ieee30-split"\nislands = 3\n'
        "[sweep]\nno-line-limits = [true, false]"
    )
    assert [(p.islands, p.line_limits) for p in ready.problems] == [(3, False), (3, True)]


def test_paths_are_beside_the_file_and_only_the_data_is_hashed(tmp_path, monkeypatch):
    here, moved = tmp_path / "here", tmp_path / "moved"
    here.mkdir()
    cases.write_template("ieee14", here / "grid")
    lines = (here / "grid" / "lines.csv").read_text().replace("from", "here", 1)
    (here / "grid" / "lines.csv").unlink()
    (here / "other.csv").write_text(lines)
    (here / "costs.csv").write_text("bus,cost\n2,7\n")
    (here / "s.toml").write_text(
        '\ufeffproblem = "pmu"\ncase = "grid"\nmethod = "classic"\ncosts = "costs.csv"\n'
        'table = ["lines=other.csv"]\ncolumn = {from = "here"}\n',
        encoding="utf-8",
    )
    monkeypatch.chdir(tmp_path)
    first = prepare(read_definition("here/s.toml"))
    assert first.problems[0].costs[1] == 7
    shutil.move(here, moved)
    assert prepare(read_definition(moved / "s.toml")).record["cases"] == first.record["cases"]
    (moved / "costs.csv").write_text("bus,cost\n2,8\n")
    assert prepare(read_definition(moved / "s.toml")).record["cases"] != first.record["cases"]
