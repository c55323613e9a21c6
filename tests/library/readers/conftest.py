import openpyxl
import pytest


@pytest.fixture
def saved(tmp_path):
    """Write a text file, in which ' // ' also ends a line."""

    def save(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.replace(" // ", "\n").encode(encoding))
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    """Write a workbook with a sheet for each keyword."""

    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save
