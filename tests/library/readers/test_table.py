import subprocess
import sys
from datetime import datetime

import pytest

from library import read_cases

COUNTS = {"2020-01": 5, "2020-02": 7, "2020-03": 1200}
BODY = "2020-01,5 // 2020-02,7 // 2020-03,1200"


def read(path, **keywords):
    return read_cases(path, **keywords).dropna().rename(str).to_dict()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_the_encoding_is_found(saved, encoding):
    assert (
        read(saved("Année;Mois;Cas // 2020;janvier;5 // 2020;février;7 // 2020;mars;1200", encoding))
        == COUNTS
    )


def test_a_cyrillic_code_page_is_found(saved):
    assert read(saved(f"месяц,малярия // {BODY}", "cp1251"), column="малярия") == COUNTS


@pytest.mark.parametrize(
    "text",
    [
        f"month,cases // {BODY}".replace(",", "\t"),
        f"month,cases // {BODY}".replace(",", "   "),
        f"month,cases // {BODY}".replace(" // ", "\r"),
        "| month | cases | // |---|---| // | 2020-01 | 5 | // | 2020-02 | 7 | // | 2020-03 | 1200 |",
        '"month,cases" // "2020-01,5" // "2020-02,7" // "2020-03,1200"',
        BODY,
        f"Malaria, by month // Exported,2024-05-06 // Rows,3 //  // month,cases // {BODY}",
        f"Report,Malaria cases // From,2020-01 // To,2020-03 // Made,2024-05-06 // when,pf // {BODY}",
        f"month,cases // #date,#affected // {BODY}",
        f"month,cases // {BODY} // Total,1212 //  // Source: ministry, 2024 // * provisional",
        f"month,cases // {BODY} // ,1212",
        f"month,cases // {BODY} // 2020,1212",
        "month,cases // 2020-01,5 // 2020-02,7 // Subtotal,12 // month,cases // 2020-03,1200",
        "month,cases // 2020-01,5 // new form this month, see annex // 2020-02,7 //  // 2020-03,1200",
        ",,, // , MONTH ,, Cases  // ,2020-03,,1200 // ,,, // ,2020-01,, 5 // ,2020-02,,7",
        'month,"Confirmed\ncases",note // 2020-01,5,"a, b\nc" // 2020-02,7 // 2020-03,1200,',
        "month,cases,cases // 2020-01,5,5 // 2020-02,7,7 // 2020-03,1200,1200",
        ",month,pf // 0,2020-01,5 // 1,2020-02,7 // 2,2020-03,1200",
        "Year,Jan,Feb,Mar,Total // 2020,5,7,1200,1212 // Total,5,7,1200,1212",
        "Month,2019,2020 // Jan,,5 // Feb,,7 // Mar,,1200 // Total,0,1212",
        "Data,January 2020,February 2020,March 2020 // Malaria,5,7,1200",
        "organisationunitname,Cases January 2020,Cases February 2020,Cases March 2020 // Bo,5,7,1200",
        "Month,Cases 2019,Cases 2020,Cases 2021 // Jan,,5, // Feb,,7, // Mar,,1200,",
        ",J,F,M,A,M,J,J,A,S,O,N,D // 2020,5,7,1200,,,,,,,,,",
        "organisationunitname,202001,202002,202003 // Bo,5,7,1200",
        "Data,Period,Organisation unit,Value // fbf,202001,Im,5 // fbf,202002,Im,7 // fbf,202003,Im,1200",
    ],
)
def test_the_table_is_found_in_any_layout(saved, text):
    assert read(saved(text)) == COUNTS


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", '"1,234"|"12,345"', [1234, 12345]),
        (",", '"1,234.5"|"1,23,456"', [1234.5, 123456]),
        (",", "1.234|0.5", [1.234, 0.5]),
        (";", "1.234|12.345", [1234, 12345]),
        (";", "1,234|2,5", [1.234, 2.5]),
        (";", "1 234|1\u202f234,5|1'234", [1234, 1234.5, 1234]),
        ("\t", "1.234|987", [1234, 987]),
        (",", "1.2e3|１２", [1200, 12]),
    ],
)
def test_numbers_are_read_in_the_notation_of_their_column(saved, separator, cells, values):
    rows = [f"2020-0{i}{separator}{cell}" for i, cell in enumerate(cells.split("|"), 1)]
    assert read_cases(saved("\n".join([f"month{separator}cases", *rows]))).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("month,cases", "no rows of data"),
        ('{"cases": [1]}', "JSON"),
        ("PK\x03\x04 cut short", "damaged"),
        ("month,cases // 2020-01,5 // 2020-02,about 7", r"row 3: 'about 7' in 'cases' is not a number"),
        ("month,cases // 2020-01,5 // 2020-02,1e999", "row 3: .*not a number"),
        ("month,cases // 2020-01,1.234 // 2020-02,2.345", "row 2: .*decimals or thousands"),
        ("month,cases // 2020-01,5 // 2020-02,1,200", "row 3: this row has 3 cells"),
        ("month,cases,note // 2020-01,5, // 2020-02,1,200,", "row 3: this row has 4 cells"),
        ('month,cases,note // 2020-01,5,"oops // 2020-02,7, // 2020-03,9,', "row 2: a quotation mark"),
        (f"month,cases // {BODY} // ,44", "row 5: .*no date"),
        ("Year,Nov,Dec,Jan // 2020,1,2,3", "past December"),
    ],
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(saved, text, message):
    with pytest.raises(ValueError, match=rf"table\.csv.*{message}"):
        read_cases(saved(text))


def test_a_file_over_200_mb_is_refused_unread(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(201_000_000)
    with pytest.raises(ValueError, match="limit is 200 MB"):
        read_cases(tmp_path / "large.csv")


def test_the_sheet_with_the_cases_is_found(workbook):
    dates = [datetime(2020, month, 1) for month in (1, 2, 3)]
    path = workbook(
        about=[["Made by", "the ministry"], ["Date", datetime(2024, 5, 6)]],
        people=[["year", "population"], *([year, 5000] for year in range(2010, 2020))],
        data=[["Title"], [], [None, "Month", "Cases"], *zip([None] * 3, dates, [5, "7", 1200], strict=True)],
    )
    assert read(path) == COUNTS


def test_sheets_with_the_same_header_continue_each_other(workbook):
    head = ["month", "cases"]
    assert read(workbook(a=[head, ["2020-01", 5], ["2020-02", 7]], b=[head, ["2020-03", 1200]])) == COUNTS
    with pytest.raises(ValueError, match=r"row 2 of sheet 'b': duplicate.*row 2 of sheet 'a'"):
        read(workbook(a=[head, ["2020-01", 5]], b=[head, ["2020-01", 7]]))


def test_sheets_may_be_named_for_years_or_for_places(workbook):
    head = ["month", "cases"]
    years = workbook(**{"2019": [head, ["Nov", 1], ["Dec", 2]], "2020": [head, ["Jan", 3], ["Feb", 4]]})
    assert read(years) == {"2019-11": 1, "2019-12": 2, "2020-01": 3, "2020-02": 4}
    places = workbook(Bo=[head, ["2020-01", 1], ["2020-02", 2]], Kono=[head, ["2020-01", 3], ["2020-02", 4]])
    assert read(places, column="Kono") == {"2020-01": 3, "2020-02": 4}


def test_a_formula_with_no_saved_result_is_pointed_out(workbook):
    with pytest.warns(UserWarning, match="Formulas"):
        assert read(workbook(a=[["month", "cases"], ["2020-01", 5], ["2020-02", "=3+4"]])) == {"2020-01": 5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"month,cases // {BODY} // Arpil,9", "Left out row 5"),
        (f"month,cases // {BODY} // 2002-04,9", "between 2002-04 and 2020-01"),
        ("month,tested,cases,deaths // 2020-01,90,5,0 // 2020-02,7,1", "row 3 lacks"),
    ],
)
def test_a_likely_slip_of_the_hand_is_pointed_out(saved, text, message):
    with pytest.warns(UserWarning, match=message):
        read(saved(text))


def test_a_number_in_a_workbook_is_never_taken_for_thousands(workbook):
    path = workbook(a=[["month", "cases"], ["2020-01", 1.234], ["2020-02", 987]])
    assert read_cases(path).tolist() == [1.234, 987]


def test_a_second_table_is_not_passed_over_in_silence(saved):
    with pytest.warns(UserWarning, match="not the other one at row 6"):
        assert read(saved(f"month,cases // {BODY} // date,count // 2020-04,3")) == COUNTS


def test_importing_the_library_imports_neither_pandas_nor_openpyxl():
    code = "import sys, library; sys.exit('pandas' in sys.modules or 'openpyxl' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
