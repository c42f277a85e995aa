"""MATPOWER, PSS/E, IEEE CDF and pandapower."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from jaxpso import InputError
from jaxpso._text import caveats
from jaxpso.cases import _limits, read_grid

FILES = Path(__file__).parent / "files"
FIVE, FOUR, THREE = ((FILES / name).read_text() for name in ("five.m", "four.raw", "three.cdf"))
KILOWATTS = "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"


def check_five(grid, scale=1):
    assert grid.buses == (10, 20, 30, 45)
    assert grid.lines.tolist() == [[0, 1], [0, 1], [1, 2], [2, 3]]
    assert grid.load_mw == pytest.approx(np.array([0, 0, 60, -5]) * scale)
    assert grid.generation_mw.tolist() == [55, 0, 0, 0]
    assert grid.capacity_mw.tolist() == [80, 0, 0, 0]
    assert grid.zero_injection.tolist() == [False, True, False, False]
    assert grid.reactance_pu.tolist() == [0.1, 0.2, 0.2, 0.1]
    assert grid.rating_mw.tolist() == [70, np.inf, 90, 20]
    assert any("1 bus, 2 branches, 1 generator, 1 load" in note for note in grid.notes)


SAME = {
    "clean": FIVE,
    "latin-1": ("% Växjö\n" + FIVE).encode("latin-1"),
    "utf-16": FIVE.encode("utf-16"),
    "arithmetic": FIVE.replace("\t60\t", "\t180 / 3\t").replace("\t110\t", "\t190/sqrt(3)\t"),
    "commas and continued rows": FIVE.replace("\t60\t", ", ... load\n60,"),
    "a row in a block comment": FIVE.replace("mpc.gen = [\n", "mpc.gen = [\n%{\n1 2\n%}\n"),
    "another name": FIVE.replace("mpc", "grid"),
    "version 1": FIVE.replace("mpc.", "").replace("\t-360\t360", ""),
    "code that changes nothing we use": FIVE + "mpc.bus(:, VMAX) = 1.05;\ndisp('done')\n",
    "code that is switched off": FIVE + "fix = 0;\nif fix\n  mpc.branch(1, :) = [];\nend\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_matpower(write, content):
    check_five(read_grid(write("five.m", content)))


@pytest.mark.parametrize("code", ["", KILOWATTS])
def test_a_solved_case_has_flows(write, code):
    solved = FIVE.replace("\t360;", "\t360\t10.5\t0\t-9.5\t0;")
    assert read_grid(write("five.m", solved + code)).flow_mw.tolist() == [10] * 4


def test_closed_switches_are_lines(write):
    switches = "mpc.switch = [10 30 0 0 1 40 1; 10 45 0 0 0 40 1; 20 45 0 0 1 40 0];"
    grid = read_grid(write("five.m", FIVE + switches))
    assert (grid.lines[4:].tolist(), grid.rating_mw[4]) == ([[0, 2]], 40)


@pytest.mark.parametrize(("code", "load"), [("", 62), (KILOWATTS, 2.06)])
def test_shunt_conductance_is_load(write, code, load):
    grid = read_grid(write("five.m", FIVE.replace("\t60\t10\t0", "\t60\t10\t2") + code))
    assert grid.load_mw[2] == pytest.approx(load)


def test_fields_of_other_equipment_are_named(write):
    fields = "mpc.storage = [20 0 0 5];\nmpc.gencost = [2 0 0 2 1 0];\nmpc.bus_name = {'a'};"
    (caveat,) = caveats(read_grid(write("five.m", FIVE + fields)).notes)
    assert caveat.endswith("ignored: field 'storage'")


def test_the_format_is_told_from_the_content(write):
    check_five(read_grid(write("five.txt", FIVE)))
    assert read_grid(write("four.txt", FOUR)).n_buses == 5


def test_the_usual_conversion_from_kilowatts_is_applied(write):
    check_five(read_grid(write("five.m", FIVE + KILOWATTS)), scale=1e-3)
    check_five(read_grid(write("five.m", FIVE + KILOWATTS * 2)), scale=1e-6)
    check_five(read_grid(write("five.m", FIVE + KILOWATTS.replace("1e3", "8"))), scale=1 / 8)
    split = (
        "mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    )
    check_five(read_grid(write("five.m", f"{FIVE}pf = 0.85;\n{split}")), scale=0.85)


@pytest.mark.parametrize(
    "code",
    [
        KILOWATTS + "mpc.bus(:, PD) = mpc.bus(:, PD) + mpc.bus(:, GS);",
        "k = 1;\nif nargin, k = 1e3; end\n" + KILOWATTS.replace("1e3", "k"),
        "if nargin, return; end\n" + KILOWATTS,
        f"if nargin\n{KILOWATTS}end",
        "mpc.bus(3, 3) = 0;",
        "for k = 1:2, mpc.gen(k, PG) = 0; end",
        "mpc.gen(2, :) = [];",
        "mpc.gen = [mpc.gen; mpc.gen];",
    ],
)
def test_other_code_on_powers_leaves_the_topology(write, code):
    grid = read_grid(write("five.m", FIVE + code))
    assert (grid.n_lines, grid.load_mw, grid.zero_injection) == (4, None, None)
    with pytest.raises(InputError, match=r"islanding needs .*rows? 2\d.*never run"):
        grid.require_powers("islanding")


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(1, BR_STATUS) = 0;",
        "mpc.branch(1, 11) = 0;",
        "mpc.branch(2, :) = [];",
        "mpc.branch(end+1, 4) = 1;",
        "mpc.branch = mpc.branch(1:2, :);",
        "mpc.bus(:, k) = 4;",
        "mpc = scale_load(2, mpc);",
        "mpc.('branch')(1, 11) = 0;",
        "if nargin mpc.branch(1, 11) = 0; end",
        "apply_outages;",
        "eval('x');",
    ],
)
def test_code_that_may_change_the_topology_is_refused(write, code):
    with pytest.raises(InputError, match=r"five.m, row 25: .*never run"):
        read_grid(write("five.m", FIVE + code))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t60\t10", "\t60", "row 8: a bus row with 12 numbers"),
        ("\t30\t45", "\t30\t46", "row 20: bus 46 is not in the bus matrix"),
        ("\t45\t1\t-5", "\t30\t1\t-5", "row 9: bus 30 is listed twice"),
        ("\t30\t45", "\t30\t4.5", "row 20: '4.5' is no bus number"),
        ("\t30\t45", "\t30\tsystem('x')", "row 20: T_BUS is .* not a number"),
        (FIVE[FIVE.index("\t45\t50") :], "", "row 16: this bracket never closes"),
    ],
    ids=range(6),
)
def test_a_broken_matpower_row_is_named(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_grid(write("five.m", FIVE.replace(old, new)))


def test_pypower_dicts_and_mat_files(tmp_path, monkeypatch):
    blocks = re.findall(r"mpc\.(\w+) = \[(.*?)\]", FIVE, re.DOTALL)
    case = {name: np.loadtxt(rows.replace(";", "").splitlines()) for name, rows in blocks}
    check_five(read_grid({"baseMVA": 100, **case}))
    for variables in (case, {"mpc": case, "note": "text"}):
        savemat(tmp_path / "five.mat", variables, do_compression=True)
        check_five(read_grid(tmp_path / "five.mat"))
    savemat(tmp_path / "big.mat", {"bus": np.zeros(2**18)}, do_compression=True)
    monkeypatch.setattr(_limits, "FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to at least 2 MB"):
        read_grid(tmp_path / "big.mat")


def as_revision_30(text):
    text = re.sub(r"FIXED SHUNT DATA\n.*\n.*BEGIN ", "", text).replace(" 33,", " 30,", 1)
    return re.sub(r"(?m)^(\d,'[A-Z].*,\d),1,1,1,(\S+)$", r"\1,0.0,0.0,1,1,\2,1", text)


def as_revision_35(text):
    text = text.replace(" 33,", " 35,", 1).replace(
        "\n1,'NORTH", "\nGENERAL, THRSHZ=0.0001\n0\n1,'NORTH"
    )
    text = text.replace("1.0,0,100.0", "1.0,0,0,100.0")
    text = text.replace("70.0,0.0,0.0", "'name',70.0" + ",0.0" * 11)
    return "@!IC,SBASE,REV\n" + text.replace("0 / END OF BRANCH DATA,", "0\n0 /")


RAW = {
    "33": FOUR,
    "30": as_revision_30(FOUR),
    "35": as_revision_35(FOUR),
    "33, not stated": FOUR.replace(", 33, 0, 0, 50.00", ""),
    "30, not stated, with spaces": as_revision_30(FOUR)
    .replace(", 30, 0, 0, 50.00", "")
    .replace(",", " "),
    "no comments": re.sub(r" / .*", "", FOUR),
    "defaults": FOUR.replace("4,'1',1,1,1,6.0,1.0,0.0,0.0,0.0,0.0,1,1", "4,,,,,6.0"),
}


@pytest.mark.parametrize("content", RAW.values(), ids=RAW)
def test_psse(write, content):
    grid = read_grid(write("four.raw", content))
    assert grid.buses == (1, 2, 3, 4, "star 2-3-4")
    assert grid.lines.tolist() == [[0, 1], [1, 4], [2, 4], [3, 4]]
    assert grid.star_point.tolist() == [False] * 4 + [True]
    assert grid.zero_injection.tolist() == [False, True, False, False, True]
    assert grid.load_mw.tolist() == [0, 0, 49, 6, 0]
    assert (grid.generation_mw[0], grid.capacity_mw[0]) == (55, 80)
    assert grid.reactance_pu == pytest.approx([0.1, 0.1, 0.2, 0.3])
    assert grid.rating_mw.tolist() == [70, 60, 50, 10]


@pytest.mark.parametrize(("status", "ends"), [(0, []), (2, [2, 4]), (3, [2, 3]), (4, [3, 4])])
def test_one_winding_can_be_out_of_service(write, status, ends):
    grid = read_grid(write("four.raw", FOUR.replace("'T1',1", f"'T1',{status}")))
    assert grid.names_of(grid.lines[1:, 0]) == ends


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FOUR.replace(" 33,", " 26,"), "row 1: this is of revision 26"),
        (FOUR.replace(" 33,", " 30,", 1), "row 13|row 14"),
        (FOUR.replace("0, 100.00", "1, 100.00"), "change case"),
        (FOUR.replace("1,-2", "1,-9"), "row 17: bus 9 is not in the bus data"),
        (FOUR.replace("40.0", "4O.0"), "row 9: field 6 is '4O.0'"),
        (FOUR[: FOUR.index("1,2,'2'")], "cut short"),
    ],
    ids=range(6),
)
def test_a_broken_raw_file_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_grid(write("four.raw", content))


@pytest.mark.parametrize(
    "content", [THREE, THREE[5:].replace("\n", "\r\n"), THREE.replace("o", "ö")]
)
def test_common_data_format(write, content):
    grid = read_grid(write("three.txt", content))
    assert (grid.buses, grid.lines.tolist()) == ((1, 7, 9003), [[0, 1], [1, 2]])
    assert (grid.load_mw.tolist(), grid.generation_mw.tolist()) == ([0, 0, 55], [55, 0, 0])
    assert (grid.reactance_pu.tolist(), grid.rating_mw.tolist()) == ([0.1, 0.2], [70, np.inf])
    assert grid.capacity_mw is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (THREE[: THREE.index("   7 9003")], "cut short"),
        (THREE.replace("55.0      9.0", "5x.0      9.0"), "row 6"),
        (re.sub(" +", " ", THREE), "row 4"),
        (THREE.replace("   7 9003", "   7 9004"), "9004"),
    ],
    ids=range(4),
)
def test_a_broken_cdf_file_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_grid(write("three.txt", content))


def pandapower_tables():
    def frame(columns, *rows, index=None):
        return pd.DataFrame(rows, columns=columns.split(), index=index)

    windings = {
        f"{k}_{side}_{u}": v
        for side in ("hv", "mv", "lv")
        for k, u, v in (("sn", "mva", 50), ("vk", "percent", 10))
    }
    return {
        "sn_mva": 100,
        "bus": frame("name vn_kv", *((name, 100) for name in "ABCDEF"), index=[0, 1, 2, 3, 4, 9]),
        "line": frame(
            "from_bus to_bus length_km x_ohm_per_km max_i_ka parallel",
            (0, 1, 50, 0.4, 1, 2),
            (0, 2, 50, 0.4, 1, 1),
        ),
        "trafo": frame("hv_bus lv_bus"),
        "trafo3w": pd.DataFrame([{"hv_bus": 1, "mv_bus": 2, "lv_bus": 3, **windings}]),
        "switch": frame(
            "bus element et closed", (2, 1, "l", False), (3, 4, "b", True), (4, 9, "b", False)
        ),
        "load": frame(
            "bus p_mw q_mvar scaling in_service", (4, 40, 0, 0.5, True), (2, 9, 0, 1, False)
        ),
        "sgen": frame("bus p_mw", (2, 5)),
        "ext_grid": frame("bus", (0,)),
    }


def test_pandapower_in_memory_and_as_json(write):
    net = pandapower_tables()
    saved = {
        name: {"_class": "DataFrame", "_object": table.to_json(orient="split")}
        for name, table in net.items()
        if name != "sn_mva"
    }
    file = write("net.json", json.dumps({"_class": "pandapowerNet", "_object": net | saved}))
    for case in (net, file):
        grid = read_grid(case)
        assert grid.buses == (*"ABCDEF", "star B-C-D")
        assert grid.lines.tolist() == [[0, 1], [1, 6], [2, 6], [3, 6], [3, 4]]
        assert grid.reactance_pu == pytest.approx([0.1, 0.1, 0.1, 0.1, 0])
        assert grid.rating_mw[0] == pytest.approx(200 * 3**0.5)
        assert grid.load_mw.tolist() == [0, 0, 0, 0, 20, 0, 0]
        assert grid.generation_mw.tolist() == [15, 0, 5, 0, 0, 0, 0]
    assert read_grid(file, columns={"bus": "index"}).buses[:6] == (0, 1, 2, 3, 4, 9)


def test_pandapower_as_a_workbook(tmp_path):
    net = pandapower_tables()
    with pd.ExcelWriter(tmp_path / "net.xlsx", engine="openpyxl") as book:
        for name, table in net.items():
            if name == "sn_mva":
                name, table = "parameters", pd.DataFrame({"f_hz": [50], name: table})
            table.to_excel(book, sheet_name=name, startrow=2 * (name == "bus"))
        book.sheets["bus"]["A1"] = "Our substations"
    grid, expected = read_grid(tmp_path / "net.xlsx"), read_grid(net)
    assert grid.buses == expected.buses
    for field in ("lines", "reactance_pu", "load_mw", "generation_mw"):
        assert (getattr(grid, field) == getattr(expected, field)).all()


def test_a_slack_generator_supplies_the_balance():
    net = pandapower_tables()
    net["ext_grid"] = pd.DataFrame(columns=["bus"])
    net["gen"] = pd.DataFrame({"bus": [1], "p_mw": 3.0, "slack": True})
    net["shunt"] = pd.DataFrame({"bus": [1], "p_mw": 0.5, "step": 2})
    assert read_grid(net).generation_mw[:3].tolist() == [0, 16, 5]


@pytest.mark.parametrize(("position", "shifts"), [(8, True), (0, False)])
def test_a_phase_shifter_set_by_its_tap_is_named(position, shifts):
    net = pandapower_tables()
    rated = {"sn_mva": 100, "vn_hv_kv": 100, "vn_lv_kv": 100, "vk_percent": 10}
    tap = {"tap_side": "hv", "tap_pos": position, "tap_step_degree": 2, "tap_changer_type": "Ideal"}
    net["trafo"] = pd.DataFrame([{"hv_bus": 0, "lv_bus": 1, **rated, **tap}])
    assert any("1 phase shifter" in note for note in caveats(read_grid(net).notes)) == shifts


def test_without_voltages_only_the_topology_is_used():
    net = pandapower_tables()
    net["bus"]["vn_kv"] = 0
    grid = read_grid(net)
    assert (grid.n_lines, grid.reactance_pu) == (5, None)
    assert "no rated voltage" in grid.power_doubt


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("case9.py", "raise SystemExit", "never run"),
        ("net.p", b"\x80\x04", "pickle is never loaded"),
        ("new.mat", b"MATLAB 7.3 MAT-file", "-v7"),
        ("other.json", '{"lines": "lines.csv"}', "no pandapower network"),
        ("deep.json", "[" * 100_000, "nested too deeply"),
    ],
    ids=range(5),
)
def test_what_is_not_read_says_so(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read_grid(write(name, content))
