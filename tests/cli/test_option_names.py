"""A message names an option as its reader would type it."""

import tomllib

import pytest

from jaxpso._errors import as_option, options_as_in


@pytest.mark.parametrize(
    ("keyword", "value", "python", "command"),
    [
        ("generation", "capacity", 'generation="capacity"', "--generation capacity"),
        ("no_groups", True, "no_groups=True", "--no-groups"),
        ("line_limits", False, "line_limits=False", "--no-line-limits"),
        ("islands", 3, "islands=3", "--islands 3"),
        (
            "columns",
            {"from": "#1", "hour": ""},
            'columns={"from": "#1", "hour": ""}',
            "--column from='#1' --column hour=",
        ),
    ],
)
def test_each_interface_gets_its_own_spelling(keyword, value, python, command):
    with options_as_in("command"):
        assert as_option(keyword, value) == command
    with options_as_in("study"):
        assert list(tomllib.loads(as_option(keyword, value)).values()) == [value]
    assert as_option(keyword, value) == python
