import pytest


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file under tmp_path, and return its path."""

    def write(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def folder(write):
    """Write a folder with a CSV file for each keyword; "__" in a name stands for a hyphen."""

    def folder(**tables):
        files = [write(f"case/{n.replace('__', '-')}.csv", text) for n, text in tables.items()]
        return files[0].parent

    return folder


@pytest.fixture
def workbook(tmp_path):
    """Write a workbook from lists of rows, one keyword for each sheet."""
    import openpyxl

    def workbook(edit=lambda book: None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(tmp_path / "case.xlsx")
        return tmp_path / "case.xlsx"

    return workbook
