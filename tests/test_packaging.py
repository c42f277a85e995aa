"""An editable install finds every folder, and a wheel only those that are listed."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_every_package_goes_into_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("jaxpso", *path.parent.relative_to(ROOT).parts)).replace(
            "jaxpso.jaxpso", "jaxpso"
        )
        for folder in ("jaxpso", "problems", "cases")
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(listed) == found
