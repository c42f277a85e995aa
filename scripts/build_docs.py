"""MkDocs hooks for `make docs`: the pages of the site that are not files in docs/."""

import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxpso"
_SCRIPT_LINK = re.compile(r"\]\((?:\.\./)?(scripts/[^)#]+)\)")


def public_modules(folder: Path = PACKAGE, name: str = "jaxpso") -> list[str]:
    """Every module that has an `__all__` and no underscore before its name, but for the command."""
    found = [name]
    for path in sorted(folder.glob("[!_]*")):
        source = path / "__init__.py" if path.is_dir() else path
        if source.suffix != ".py" or not source.exists() or path.stem == "cli":
            continue
        if "__all__" in source.read_text(encoding="utf-8"):
            found += public_modules(path, f"{name}.{path.stem}")
    return found


def reference(name: str) -> str:
    """Naming the members brings in exported modules and type aliases too."""
    members = ", ".join(importlib.import_module(name).__all__)
    return f"::: {name}\n    options: {{show_submodules: true, members: [{members}]}}"


def on_config(config: Any) -> None:
    pages = [{name: f"reference/{name}.md"} for name in public_modules()]
    config.nav.insert(-1, {"API reference": pages})


def on_files(files: Any, config: Any) -> None:
    pages = {f"reference/{name}.md": reference(name) for name in public_modules()}
    for source, page in (("README.md", "index.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md")):
        pages[page] = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / source).read_text("utf-8"))
    texts = [*pages.values(), *(file.content_string for file in files.documentation_pages())]
    for script in {script for text in texts for script in _SCRIPT_LINK.findall(text)}:
        if not (ROOT / script).is_file():
            continue  # MkDocs then reports the link
        code = (ROOT / script).read_text("utf-8")
        pages[f"{script}.md"] = f"# {script}\n\n````{Path(script).suffix[1:]}\n{code}````"
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository a link leads to a script; on the site, to a page that shows it."""
    return _SCRIPT_LINK.sub(r"](\1.md)", markdown)


class PlainDocstrings(griffe.Extension):
    """Two habits of the docstrings that the Google style does not know."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            # An example outside an `Examples:` section, and `a, b: text` for several arguments.
            text = re.sub(r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = re.sub(
                r"(?m)^    \w+(, \w+)+:", lambda names: names[0].replace(", ", ",\xa0"), text
            )
