import pandas as pd
import pytest

from library import read_cases


@pytest.mark.parametrize("blank", ["", "NA", "n/a", "NaN", "-", "#N/A", "-999", "-999.0"])
def test_missing_counts_and_absent_periods_are_not_zero(saved, blank):
    counts = read_cases(saved(f"month,cases // 2020-05,0 // 2020-01,4 // 2020-02,{blank} // 2020-04,9999"))
    index = pd.period_range("2020-01", "2020-05", freq="M", name="period")
    pd.testing.assert_series_equal(counts, pd.Series([4, None, None, 9999, 0], index, float, "cases"))


@pytest.mark.parametrize("header", ["population,cases,deaths", "tested,Positive,rate", "id,pf,rainfall"])
def test_the_counts_are_told_from_other_numbers(saved, header):
    assert read_cases(saved(f"month,{header} // 2020-01,2020,5,1 // 2020-02,2021,7,0")).tolist() == [5, 7]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("obs_pf,obs_pv", ["obs_pf", "obs_pv"]),
        ("cases,suspected", ["cases", "suspected"]),
        ("imported cases,local", ["imported cases", "local"]),
        ("cases,cases", ["cases [1]", "cases [2]"]),
    ],
)
def test_two_possible_columns_are_listed_and_either_can_be_named(saved, header, names):
    path = saved(f"month,{header} // 2020-01,1,3 // 2020-02,2,4")
    with pytest.raises(ValueError, match="column=") as error:
        read_cases(path)
    assert all(repr(name) in str(error.value) for name in names)
    assert [read_cases(path, name.upper()).tolist() for name in names] == [[1, 2], [3, 4]]


def test_a_wrong_name_is_answered_with_the_right_ones(saved):
    with pytest.raises(ValueError, match=r"column='pff' names no column.*'pf', 'pv'"):
        read_cases(saved("month,pf,pv // 2020-01,1,3"), "pff")


@pytest.mark.parametrize(
    "text",
    [
        "month,district,cases // 2020-01,North,1 // 2020-01,South,3 // 2020-02,North,2 // 2020-02,South,4",
        "district,month,cases // North,2020-01,1 // ,2020-02,2 // South,2020-01,3 // ,2020-02,4",
        "district,2020-01,2020-02,2020-03 // North,1,2, // South,3,4,",
        ",North,,South, // month,cases,deaths,cases,deaths // 2020-01,1,0,3,0 // 2020-02,2,0,4,1",
    ],
)
def test_one_of_several_places_must_be_named(saved, text):
    with pytest.raises(ValueError, match=r"North.*South.*column="):
        read_cases(saved(text))
    name = "South cases" if "deaths" in text else "South"
    assert read_cases(saved(text), name).dropna().tolist() == [3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("month,cases // 2020-01,1 // 2020-02,-3", "row 3: '-3' in 'cases' is a negative count"),
        ("month,cases // 2020-01,1 // 2020-02,<5", "row 3: '<5'"),
        ("month,cases,beds // 2020-01,,4 // 2020-02,,4", "'cases' holds no counts"),
        ("month,cumulative cases // 2020-01,1 // 2020-02,3", "no column for the counts"),
    ],
)
def test_what_cannot_be_counts_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_cases(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        '"month" "cases" // "1" "2020-01" 4 // "2" "2020-02" NA // "7" "2020-03" 6 // ',
        "year\tmonth\tcases // 3\t2020\t3\t6 // 1\t2020\t1\t4 // 2\t2020\t2\tNA",
    ],
)
def test_the_row_names_that_r_writes_are_left_out(saved, text):
    counts = read_cases(saved(text))
    assert counts.index.equals(pd.period_range("2020-01", "2020-03", freq="M"))
    assert counts.fillna(-1).tolist() == [4, -1, 6]


@pytest.mark.parametrize(
    "text", ["year cases // 2019 1 204 // 2020 1 317", "week,cases // 1,2020,4 // 2,2020,5"]
)
def test_another_cell_too_many_is_not_taken_for_a_row_name(saved, text):
    with pytest.raises(ValueError, match=r"3 cells|date"):
        read_cases(saved(text))
