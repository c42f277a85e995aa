"""Each option that a message suggests gets past that message."""

import re
import shlex

import pytest

UNITS, HOURS = "Unit,Pmax,linear\nA,400,20\nB,200,50", "hour,demand\n1,300\n2,350"
LINES, BUSES = "from,to\n1,2\n2,3", "bus,load,generation\n1,0,9\n2,0,0\n3,5,0"
LOADS = "load,capacity,max_off,min_on,rate\nmill,9,1,1,1"
COMMANDS = {
    "uc": "check uc case/ 11,11",
    "il": "check il case/ 11",
    "pmu": "check pmu case/ 2",
    "island": "check island case/ 1-2",
    "template": "template case/ new/",
    "costs": "check pmu ieee14 2 --costs case/other.csv",
    "split": "check island wscc9-split case/other.csv",
}
OPTION = re.compile(
    r"--(?:column|table) [\w.]+=(?:'[^']*'|[\w.:#]*\w)?|--decimal [.,]|--encoding|--period-minutes"
)


def units(header, first=1, second=2):
    return f"Unit,Pmax,linear,{header}\nA,400,20,{first}\nB,200,50,{second}"


# The command, the files that differ from the usual, words of the message, and what a user would
# put for each placeholder. Options that stand side by side in a message are followed together.
SAMPLES = [
    ("uc", {"units": UNITS.replace("Pmax", "Size")}, "no column for max_mw", ["Size"]),
    ("uc", {"units": units("Pmin,Pg_min", "1,2", "1,2")}, "could each be", []),
    ("uc", {"units": units("Min load", 5, 5)}, "might be min_mw", []),
    ("uc", {"units": units("p_min_pu", 0.5, 0.2)}, "cannot be converted", []),
    ("uc", {"units": "Pmax,a,b,c\n400,1,2,0\n9,1,2,0"}, "both orders", ["a", "b", "c"]),
    ("uc", {"units": units("Start fee")}, "what start-up cost", ["Start fee"]),
    ("uc", {"units": units("hsc,csc,Cold h", "1,2,3", "1,2,3")}, "how the hours", ["Cold h"]),
    ("uc", {"units": units("suc,hsc", "1,2", "1,2")}, "different forms", []),
    ("uc", {"units": units("start_fixed,tau,K", "1,2,3", "1,2,3")}, "this form", ["K"]),
    ("uc", {"units": units("Status", 1, 0)}, "'Status' is 0", []),
    ("uc", {"units": units("Status", 1, 1)}, "1 throughout", []),
    ("uc", {"units": units("Status", "on", "off")}, "not a number", []),
    ("uc", {"units": "Pmax,heat_rate,Gas\n400,9,3\n9,9,3"}, "needs heat_rate and", ["Gas"]),
    ("uc", {"units": "Type,Units,Pmax,linear\nCoal,2,400,1\nGas,0,9,2"}, "taken to count", []),
    ("uc", {"units": "Type,No.,Pmax,linear\nCoal,2,400,1\nGas,0,9,2"}, "taken to name", []),
    ("uc", {"units": UNITS.replace("A,", "Север,").encode("cp1251")}, "hardly in", ["cp1251"]),
    ("uc", {"hours": "hour,demand\n1,3\n5,3"}, "follows hour", []),
    ("uc", {"hours": "Start,demand\n1:00,3\n1:00,3"}, "follows hour", []),
    ("uc", {"hours": "period,demand\nday,3\nnight,3"}, "how long a period", ["720"]),
    ("uc", {"hours": "hour;demand\n1;5\n2;1,200"}, "give one of", []),
    ("uc", {"hours": "demand,Spin req\n9,5\n9,5"}, "say what", ["Spin req"]),
    ("uc", {"hours": "demand,reserve_mw,reserve_percent\n9,5,1\n9,5,1"}, "drop one", []),
    ("uc", {"hours": "Demand,Peak demand (MW)\n1,9\n2,9"}, "could each be", []),
    ("uc", {"hours": None}, "there is no hours table", ["spare.csv"]),
    ("uc", {"hours": None, "May": HOURS, "June": HOURS}, "could each be", ["case/May.csv"]),
    ("il", {"loads": LOADS.replace("rate", "Offer")}, "no column for rate", ["Offer"]),
    ("pmu", {"lines": "Head,Tail,km\n1,2,5\n2,3,5"}, "no column for from", ["Head"]),
    ("pmu", {"lines": "1,1,2\n2,2,3\n3,2,4\n4,3,4"}, "may number the lines", []),
    ("pmu", {"lines": None, "x": "1,50\n2,60\n3,75\n4,20"}, "table of buses", []),
    ("pmu", {"buses": "bus,cost\n1,2\n2,2\n3,2"}, "might be pmu_cost", []),
    ("pmu", {"buses": "1,0\n2,0\n3,0"}, "has no header", []),
    ("pmu", {"lines": "from,to\n2,a\n2,A"}, "may be the same", ["names.csv"]),
    ("island", {"buses": BUSES, "gen": "bus,Pg\n1,9"}, "both give", []),
    ("island", {"buses": "bus,load\n1,0\n2,0\n3,5", "gen": "bus,Size\n1,9"}, "no column", ["Size"]),
    ("template", {"lines": "Head,to,km\n1,2,5\n2,3,5"}, "no column for from", ["Head"]),
    ("costs", {"other": "Bus,Install cost ($)\n2,5"}, "for pmu_cost", ["Install cost ($)"]),
    ("costs", {"other": "Site,cost\n2,5"}, "no column for bus", ["Site"]),
    ("split", {"other": "from,to,State\n4,6,1\n8,9,1"}, "might be opened", []),
]


@pytest.mark.parametrize(("command", "files", "words", "fills"), SAMPLES, ids=lambda _: "")
def test_advice_works(cli, write, tmp_path, monkeypatch, command, files, words, fills):
    monkeypatch.chdir(tmp_path)
    usual = {"uc": {"units": UNITS, "hours": HOURS}, "il": {"hours": "required\n1\n0"}}
    for name, content in (usual.get(command, {"lines": LINES}) | files).items():
        if content is not None:
            write(f"case/{name}.csv", content)
    write("spare.csv", HOURS)
    write("names.csv", "bus\n2\na\nA")

    def said(*options):
        _, out, err = cli(*shlex.split(COMMANDS[command]), *options)
        return [part for part in re.split(r"\n|\. Also, ", out + err) if words in part], err

    (message, *_), _ = said()
    ways = [way[0] for way in re.finditer(rf"(?:(?:{OPTION.pattern}) ?)+", message)]
    assert ways
    for way in (way for way in ways if "BOOK.xlsx" not in way):
        blanks = iter(fills * 3)
        way = re.sub(r"--(encoding|period-minutes)", r"\g<0> FILE", way)
        options = [re.sub("HEADER|FILE", lambda _, b=blanks: next(b), o) for o in shlex.split(way)]
        again, err = said(*options)
        assert message not in again, options
        assert not re.search("fits no table|no column of ours|names no column|Usage", err), options
