"""What all commands share, tried through `jaxpso pmu`."""

import json
import os
import pty
import select
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxpso._registry import PROBLEMS
from jaxpso._storage import csv_text, json_text

QUICK = ("pmu", "ieee14", "--method", "classic", "--runs", 5, "--iterations", 30)


def test_help_and_cases_import_nothing_heavy(python):
    script = """
import sys
from jaxpso.cli import main
for arguments in (["--help"], ["cases"], ["island", "--help"], ["check", "uc", "--help"]):
    try:
        main(arguments)
    except SystemExit as end:
        assert not end.code
print({"jax", "numpy", "scipy", "matplotlib"} & set(sys.modules))
"""
    assert python(script).endswith("set()\n")


def test_json_and_saved_files_agree(cli, tmp_path):
    code, out, _ = cli(*QUICK, "--json", "--seed", 3, "--v-max", 3, "--out", tmp_path / "new")
    document = json.loads(out)
    assert (code, document["format"], document["problem"]) == (0, 1, "pmu")
    assert {"seed": 3, "v_max": 3, "runs": 5}.items() <= document["settings"].items()
    assert document["best"]["cost"] == min(document["runs"]["cost"])
    assert json.loads((tmp_path / "new/result.json").read_text()) == document
    rows = (tmp_path / "new/runs.csv").read_text().splitlines()
    assert rows[1:] == [f"{i},{cost},1" for i, cost in enumerate(document["runs"]["cost"])]
    assert (
        json.loads(cli(*QUICK, "--json", "--seed", 3, "--v-max", 3).out)["runs"] == document["runs"]
    )


@pytest.mark.parametrize("stored", sorted(Path(__file__).with_name("results").glob("*.json")))
def test_stored_results_of_every_format_still_check(cli, stored):
    document = json.loads(stored.read_text())
    options = (
        ["--islands", len(document["best"]["islands"])] if "islands" in document["best"] else []
    )
    code, out, _ = cli("check", document["problem"], document["case"], stored, "--json", *options)
    assert code == 0
    assert json.loads(out)["best"]["cost"] == pytest.approx(document["best"]["cost"], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--runs", 0], "runs must be"),
        (["--runs", 10**9], "past the limit"),
        (["--particles", 10**8], "past the limit"),
        (["--seed", -1], "seed"),
        (["--time-limit", "nan"], "time_limit"),
        (["--certify-limit", 0], "--certify-limit"),
        (["--alternatives", 1001], "--alternatives"),
        (["--existing", 15], "--existing: ieee14 has no bus 15"),
        (["--plot", "answer.doc"], ".png"),
        (["--out", __file__], "is a file"),
        (["--column", "bus"], "OURS=THEIRS"),
    ],
)
def test_bad_options_get_one_line(cli, options, message):
    code, out, err = cli(*QUICK, *options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_notes_are_in_every_json_and_name_flags(cli, tmp_path):
    for command in (QUICK, ("check", "pmu", "ieee14", "2,6,7,9")):
        _, out, err = cli(*command, "--costs", "2=3", "--json", "--out", tmp_path)
        (note,) = json.loads(out)["notes"]
        assert note.startswith("--costs: for the 13 others") and err == f"note: {note}\n"
        assert json.loads((tmp_path / "result.json").read_text())["notes"] == [note]
    assert all("notes" in case for case in json.loads(cli("cases", "--json").out))


def test_every_keyword_of_a_loader_is_a_flag_with_help(cli):
    for name in ("pmu", "uc", "il", "island"):
        shown = " ".join(cli(name, "--help").out.split())
        for option in PROBLEMS[name].options.values():
            assert f"--{option.name.replace('_', '-')} " in shown
            assert option.help.endswith(".") and option.help[:20] in shown


def test_a_plot_has_a_convergence_panel_only_if_it_shows_something(cli, tmp_path):
    file = tmp_path / "answer.svg"
    cli(*QUICK, "--plot", file)
    assert "Convergence" in file.read_text()
    cli(*QUICK, "--plot", file, "--existing", "1-14")
    assert "Convergence" not in file.read_text()


def test_out_leaves_other_work_alone(cli, tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    assert cli(*QUICK, "--out", tmp_path).code == 2
    assert (tmp_path / "runs.csv").read_text() == "mine"


@pytest.mark.slow
def test_ctrl_c_after_the_progress_bar_prints_the_best_so_far(tmp_path):
    reader, terminal = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxpso", *map(str, QUICK[:-1]), "1000000000", "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={
            **os.environ,
            "TERM": "xterm",
            "XDG_CACHE_HOME": str(tmp_path),
            "JAX_COMPILATION_CACHE_DIR": "",
        },
    )
    try:
        shown = b""
        while b"so far" not in shown:
            assert select.select([reader], [], [], 300)[0], shown
            shown += os.read(reader, 4096)
        process.send_signal(signal.SIGINT)
        document = json.loads(process.communicate(timeout=300)[0])
    finally:
        process.kill()
        os.close(reader)
        os.close(terminal)
    assert process.returncode == 0 and document["interrupted"] and document["best"]["feasible"]
    assert any((tmp_path / "jaxpso").iterdir()), "the compilation is cached"


def test_a_damaged_entry_of_the_compilation_cache_is_replaced(python, tmp_path):
    script = f"""
import pathlib, jax
from jaxpso.cli._session import keep_compilations
keep_compilations()
def compile_both():
    jax.clear_caches()
    return [jax.jit(lambda x: x * factor)(2.0) for factor in (2, 3)]
compile_both()
damaged, sound = pathlib.Path({str(tmp_path)!r}).glob("*lambda*-cache")
written = sound.stat().st_mtime_ns
damaged.write_bytes(damaged.read_bytes()[:20])
assert compile_both() == [4, 6] and sound.stat().st_mtime_ns == written
jax.config.update("jax_raise_persistent_cache_errors", True)
print(damaged.exists() and compile_both() == [4, 6])
"""
    cache = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert python(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path), **cache) == "True\n"


def test_xla_out_of_memory_is_one_line_and_a_bug_is_not_hidden(cli, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError(text)

    monkeypatch.setattr("jaxpso._engine.api.job.Job.run", fail)
    text = "RESOURCE_EXHAUSTED: Out of memory allocating 9000000000 bytes."
    assert cli(*QUICK) == (2, "", "error: out of memory; use fewer runs, particles or workers\n")
    text = "INTERNAL: something else"
    with pytest.raises(RuntimeError, match=text):
        cli(*QUICK)


def test_text_stays_text_and_json_is_strict():
    assert csv_text(["bus"], [["=1+1"], [-1], [True]]) == "bus\n'=1+1\n-1\n1\n"
    assert json_text({1: [float("inf"), float("nan")]}) == '{"1": [null, null]}'
