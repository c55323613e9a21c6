"""Made-up numbers in the layouts of ministries and weather services."""

import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from library import read_cases, read_weather

LAYOUTS = Path(__file__).parent / "layouts"


def quietly(reader, source, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return reader(LAYOUTS / source if isinstance(source, str) else source, **keywords)


@pytest.mark.parametrize("combine", [None, "sum"])
@pytest.mark.parametrize("dropped", [[], ["T_res"], ["calendar_end_date"]])
@pytest.mark.parametrize("name", ["years_then_months.csv", "years_and_months.csv"])
def test_a_years_total_is_not_read_as_januarys(name, dropped, combine):
    with pytest.warns(UserWarning, match="rows that are years: ., the first of them row 1"):
        counts = read_cases(pd.read_csv(LAYOUTS / name).drop(columns=dropped), combine=combine)
    assert str(counts.index[0]) == "2021-01"
    assert counts.tolist() == [10] * 12


def test_years_that_nothing_declares_are_pointed_out():
    columns = ["calendar_start_date", "dengue_total"]
    with pytest.warns(UserWarning, match="2019-01 is the only row of its year"):
        read_cases(pd.read_csv(LAYOUTS / "years_then_months.csv")[columns])
    with pytest.raises(ValueError, match=r"row 3: '120' .* is the total of its year"):
        read_cases(pd.read_csv(LAYOUTS / "years_and_months.csv")[columns], combine="sum")


def test_sources_that_follow_each_other_are_one_series_but_diseases_are_not():
    assert read_cases(LAYOUTS / "two_sources.csv", "Aland, Month").tolist() == [10, 11, 12, 13]
    diseases = pd.read_csv(LAYOUTS / "two_sources.csv").rename(columns={"sourceID": "disease"})
    for table, place in ((LAYOUTS / "two_sources.csv", "Bland, Month"), (diseases, "Aland, Month")):
        with pytest.raises(ValueError, match="more than one column"):
            read_cases(table, place)


def test_lagged_columns_and_other_totals_are_passed_over():
    table = pd.read_csv(LAYOUTS / "lagged_columns.csv").assign(cases_lag1=1, prcp_lag_2=5)
    assert quietly(read_weather, table).iloc[0].tolist() == pytest.approx([25.1, 51 / 31])
    assert read_cases(table).tolist() == list(range(3, 37, 3))


def test_typhoid_is_no_id():
    counts = read_cases(LAYOUTS / "typhoid_column.xlsx", "Inpatient - Malaria [North]")
    assert (len(counts), counts.sum()) == (24, 740)


def test_a_place_that_the_table_lacks_is_not_taken_for_a_unit(saved):
    with pytest.raises(ValueError, match="names no column of values, and no place"):
        read_cases(saved("month,place,cases // 2020-01,South,3 // 2020-02,South,4"), "cases [North]")


def test_joining_sources_does_not_depend_on_the_order_of_columns():
    table = pd.read_csv(LAYOUTS / "two_sources.csv").iloc[:, ::-1]
    assert read_cases(table, "Aland, Month").tolist() == [10, 11, 12, 13]


def test_a_long_note_is_no_header():
    assert quietly(read_weather, "long_note_above.txt")["temperature"].tolist() == [11, 9, 6, 4]


@pytest.mark.parametrize(
    ("name", "keywords", "first", "counts"),
    [
        ("place_name_bad_advice.csv", {"column": "Alpha"}, "2010-01-01", [3, 5, 9]),
        ("row_numbers_offered.csv", {"column": "Alpha"}, "2023-04-17", [3, 5, 9]),
        ("fever_header.csv", {"column": "Cases"}, "2021-01-01", [41, 35, 12]),
        ("weekofyear.csv", {}, "2001-12-17", [4, 6, 9, 3]),
        ("weekofyear.csv", {"column": "sj"}, "2001-12-17", [4, 6, 9, 3]),
        ("week_start_slips_a_day.csv", {}, "2009-04-13", [10, 12, 15, 11, 8]),
        ("week_53_of_2019.csv", {"combine": "sum"}, "2019-12-16", [4, 6, 11, 3]),
        ("tabnet_weeks_across.csv", {"column": "100001 ALFA"}, "2018-12-31", [2, 0, 5, 1]),
        ("tabnet_weeks_across.csv", {"column": "beta"}, "2018-12-31", [0, 3, 4, 0]),
        ("tabnet_weeks_across.csv", {"combine": "sum"}, "2018-12-31", [8, 4, 9, 3]),
        ("place_by_code_only.csv", {"column": "Alphaland"}, "2019-01-01", [170, 150, 120]),
        ("several_rows_a_place.csv", {"column": "Alpha", "combine": "sum"}, "2019-06-24", [3, 5]),
        ("several_rows_a_place.csv", {"column": "Cases [Beta]", "combine": "sum"}, "2019-06-24", [0, 3]),
        ("several_rows_a_place.csv", {"column": "North", "combine": "sum"}, "2019-06-24", [3, 8]),
        ("line_list.csv", {"combine": "count"}, "2023-01-02", [3, 2, 3]),
        ("line_list.csv", {"column": "100001", "combine": "count"}, "2023-01-02", [2, 1, 2]),
        ("line_list.csv", {"column": "BETA, F", "combine": "count"}, "2023-01-02", [1, 0, 1]),
    ],
)
def test_cases(name, keywords, first, counts):
    found = quietly(read_cases, name, **keywords)
    assert (found.index[0].start_time, found.tolist()) == (pd.Timestamp(first), counts)


@pytest.mark.parametrize(
    ("name", "keywords", "temperature", "rain"),
    [
        ("era5_tiny_negative.csv", {"rainfall": "rainfall (m)"}, [24.1, 24.6, 23.9], [3.1, 0, 12.5]),
        (
            "knmi_trace.txt",
            {"temperature": "TG (0.1 °C)", "rainfall": "RH (0.1 mm)"},
            [7.1, 8.3, 6.4],
            [1.2, 0, 4.5],
        ),
        ("met_office.txt", {}, [11, 9, 6, 4], [2, 2, 3, 1]),
        ("min_max_two_places.csv", {"temperature": "Alpha"}, [25, 24, 27], [0, 4.5, 1]),
        ("min_max_two_places.csv", {"rainfall": "Beta (cm)"}, [15, 17, 17], [20, 0, 75]),
        ("five_day_rows.csv", {}, np.repeat([20.5, 21, 22.5, 23], 5), np.repeat([2, 0, 1, 5], 5)),
        (
            "weeks_restart_1_january.csv",
            {},
            np.repeat([25, 25.5, 26, 24.5, 24], [7, 7, 8, 7, 7]),
            np.repeat([2, 1, 0, 3, 5], [7, 7, 8, 7, 7]),
        ),
    ],
)
def test_weather(name, keywords, temperature, rain):
    np.testing.assert_allclose(quietly(read_weather, name, **keywords).T, [temperature, rain])


@pytest.mark.parametrize(
    ("reader", "name", "keywords", "message"),
    [
        (read_cases, "weather_read_as_cases.csv", {}, "no column for the counts.*DataFrame"),
        (read_cases, "min_max_two_places.csv", {"column": "Alpha"}, "no column for the counts"),
        (read_cases, "week_53_of_2019.csv", {}, "2019 has no week 53.*combine='sum'"),
        (read_cases, "several_rows_a_place.csv", {"column": "Alpha"}, "combine='sum'"),
        (read_cases, "line_list.csv", {}, "combine='count'"),
        (read_cases, "line_list.csv", {"column": "edad", "combine": "count"}, "may name a place"),
        (read_cases, "line_list.csv", {"combine": "mean"}, "combine must be"),
        (read_weather, "min_max_two_places.csv", {}, "temperature='Alpha'"),
        (read_weather, "temperature_only.csv", {}, "rainfall=False"),
    ],
)
def test_a_refusal_names_the_way_out(reader, name, keywords, message):
    with pytest.raises(ValueError, match=message):
        quietly(reader, name, **keywords)


@pytest.mark.parametrize("name", ["place_name_bad_advice.csv", "row_numbers_offered.csv"])
def test_advice_that_is_followed_gives_the_cases(name):
    with pytest.raises(ValueError, match="as in") as error:
        quietly(read_cases, name)
    advised = re.search("column='(.*?)'", str(error.value))[1]
    assert quietly(read_cases, name, column=advised).tolist() == [3, 5, 9]


def test_a_file_may_lack_rain_or_temperature():
    found = read_weather(LAYOUTS / "temperature_only.csv", rainfall=False)
    assert found.to_dict("list") == {"temperature": [22.5, 23, 21.5]}
    assert list(quietly(read_weather, "five_day_rows.csv", temperature=False)) == ["rainfall"]


def test_a_unit_alone_serves_the_minimum_and_the_maximum(saved):
    path = saved("date,tmin,tmax,rain (mm) // 2021-03-01,59,77,0 // 2021-03-02,68,86,1")
    with pytest.raises(ValueError, match=r"temperature='\(°F\)'"):
        read_weather(path)
    np.testing.assert_allclose(quietly(read_weather, path, temperature="(°F)")["temperature"], [20, 25])


def test_a_place_is_not_judged_by_its_name(saved):
    path = saved("month,district,cases // 2020-01,Rain,1 // 2020-01,Bo,3 // 2020-02,Rain,2 // 2020-02,Bo,4")
    with pytest.raises(ValueError, match="more than one"):
        read_cases(path)
    assert read_cases(path, "Rain").tolist() == [1, 2]


def test_a_label_in_two_columns_must_be_told_apart(saved):
    path = saved("month,province,district,cases // 2020-01,Bo,Bo,1 // 2020-01,Bo,Kono,3")
    with pytest.raises(ValueError, match=r"'province=Bo'.*'district=Bo'"):
        read_cases(path, "Bo", combine="sum")
    assert [read_cases(path, f"{of}=Bo", combine="sum").item() for of in ("province", "district")] == [4, 1]


def test_a_sum_leaves_out_totals_and_tells_of_blanks(saved):
    rows = "2020-01,A,1 // 2020-01,B,3 // 2020-01,Total,4 // 2020-02,A,2 // 2020-02,B, // 2020-02,Total,2"
    with pytest.warns(UserWarning, match="'Total'.*blanks in 1 of"):
        assert read_cases(saved(f"month,ward,cases // {rows}"), combine="sum").tolist() == [4, 2]


def test_a_list_of_patients_has_no_case_on_a_day_without_a_row(saved):
    rows = "2020-01-01,A,f // 2020-01-01,,m // 2020-01-03,B,f // 2020-01-06,A,m"
    path = saved(f"date,village,sex // {rows}")
    assert read_cases(path, combine="count").tolist() == [2, 0, 1, 0, 0, 1]
    with pytest.warns(UserWarning, match="no 'village': 1"):
        assert read_cases(path, "A", combine="count").tolist() == [1, 0, 0, 0, 0, 1]
    with pytest.raises(ValueError, match=r"row 3: .*no date"):
        read_cases(saved("date,sex // 2020-01-01,f // ,m // 2020-01-02,m"), combine="count")


@pytest.mark.parametrize("name", ["Fever", "Mayo", "Out"])
def test_a_header_may_hold_a_word_like_a_month(saved, name):
    assert read_cases(saved(f"Month,{name},Cases // 2021-01,9,4 // 2021-02,8,3"), name).tolist() == [9, 8]


def test_a_week_filed_under_the_year_of_its_first_day_keeps_its_place(saved):
    counts = read_cases(saved("year,weekofyear,cases // 1999,51,1 // 2000,52,2 // 2000,1,3 // 2000,2,4"))
    assert (counts.index[0].start_time, counts.tolist()) == (pd.Timestamp("1999-12-20"), [1, 2, 3, 4])


def test_weeks_of_cases_may_start_afresh_each_year(saved):
    text = "date,cases // 2001-12-17,1 // 2001-12-24,2 // 2002-01-01,3 // 2002-01-08,4"
    with pytest.warns(UserWarning, match="1 January"):
        assert read_cases(saved(text)).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("periods", "first", "last"),
    [
        (["2023S1", "2023S2", "2024S1"], "2023-01-01", "2024-06-30"),
        (["2023S1"], "2023-01-01", "2023-06-30"),
        (["2021April", "2022April"], "2021-04-01", "2023-03-31"),
        (["2021July", "2022July"], "2021-07-01", "2023-06-30"),
        (["2021Oct"], "2021-10-01", "2022-09-30"),
        (["2023S1", "2023S2", "2023S3"], "2023-01-02", "2023-01-22"),
        (["2021April", "2021May"], "2021-04-01", "2021-05-31"),
    ],
)
def test_the_half_years_and_financial_years_of_dhis2(saved, periods, first, last):
    counts = quietly(read_cases, saved("\n".join(["period,cases", *(f"{period},5" for period in periods)])))
    assert counts.tolist() == [5] * len(periods)
    assert (f"{counts.index[0].start_time:%F}", f"{counts.index[-1].end_time:%F}") == (first, last)


def test_financial_years_of_two_kinds_are_refused(saved):
    with pytest.raises(ValueError, match="financial years"):
        read_cases(saved("period,cases // 2021April,1 // 2021July,2"))


@pytest.mark.parametrize("station", ["USS0005J01S", "US1NYAB0001", "CA00611KBE0", "GHCND:USW00094728"])
def test_any_ghcn_station_gives_its_units_away(saved, station):
    path = saved(f"STATION,DATE,PRCP,TMAX,TMIN // {station},2021-03-01,0.10,45,30")
    np.testing.assert_allclose(quietly(read_weather, path), [[5.5 / 1.8, 2.54]])


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        ("STATION,DATE,PRCP,TAVG,TAVG_ATTRIBUTES", '{0},2021-03-0{1},0,{2},"{3}"', ("H,,S", ",X,S")),
        ("", "{0},2021030{1},TAVG,{2},,{3},S, // {0},2021030{1},PRCP,0,,,S,", ("", "X")),
        (
            "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG",
            "{0},2021030{1},TAVG,{2},,{3} // {0},2021030{1},PRCP,0,,",
            ("", "X"),
        ),
    ],
)
def test_ghcn_values_that_failed_a_check_are_missing_and_minus_99_is_a_frost(saved, header, row, flags):
    days = [(1, -99, flags[0]), (2, 400, flags[1]), (3, -79, flags[0])]
    path = saved(" // ".join([header, *(row.format("USW00094728", *day) for day in days)]))
    with pytest.warns(UserWarning, match="quality checks"):
        np.testing.assert_allclose(read_weather(path)["temperature"], [-9.9, -8.9, -7.9])


def test_gsod_rain_that_was_not_reported_is_not_a_dry_day(saved):
    days = [(1, "1.00", "G"), (2, "0.00", "I"), (3, "0.00", "G")]
    rows = ["2021-03-0{},68.0,{},{},000000".format(*day) for day in days]
    with pytest.warns(UserWarning, match="no report"):
        found = read_weather(saved("\n".join(["DATE,TEMP,PRCP,PRCP_ATTRIBUTES,FRSHTT", *rows])))
    np.testing.assert_allclose(found["rainfall"], [25.4, 12.7, 0])


def test_day_numbers_count_from_their_workbooks_epoch(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in ["date", "cases"], [43859, 1], [43860, 2]:
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert read_cases(tmp_path / "mac.xlsx").index[0] == pd.Period("1904-01-01") + 43859


MONTHS = pd.period_range("2021-03", periods=3, freq="M")


@pytest.mark.parametrize(
    "table",
    [
        pd.Series([1.234, None, 987], MONTHS),
        pd.DataFrame({"cases": [1.234, None, 987]}, MONTHS.to_timestamp().tz_localize("Asia/Kolkata")),
        pd.DataFrame({"year": 2021.0, "month": [3, 4, 5], "n": [1.234, None, 987]}, [2000, 2001, 2007]),
        pd.DataFrame({"when": MONTHS.astype(str), "cases": pd.array([1.234, pd.NA, 987], "Float64")}),
        pd.Series(
            [1.234, None, 987], pd.MultiIndex.from_product([[2021], [3, 4, 5]], names=["year", "month"])
        ),
        pd.DataFrame([[1.234, None, 987]], [2021], ["Mar", "Apr", "May"]),
    ],
)
def test_cases_may_come_from_pandas(table):
    counts = read_cases(table)
    assert counts.index.equals(MONTHS)
    np.testing.assert_array_equal(counts, [1.234, np.nan, 987])


def test_weather_may_come_from_pandas_and_be_read_twice():
    once = read_weather(pd.DataFrame({"temp (F)": [68, 77, 86], "rain": [62, 90, 3100]}, MONTHS))
    np.testing.assert_allclose(once.T, [[20, 25, 30], [2, 3, 100]])
    pd.testing.assert_frame_equal(read_weather(once), once)


def test_a_faulty_dataframe_is_refused_by_row():
    with pytest.raises(ValueError, match=r"the DataFrame, row 2: '-1' in 'cases' is a negative count"):
        read_cases(pd.DataFrame({"cases": [1, -1, 2]}, MONTHS))


def test_numbers_saved_by_numpy_may_be_dates(tmp_path):
    path = tmp_path / "a.csv"
    np.savetxt(path, [[2021, 3, 5], [2021, 4, 0], [2021, 5, 12]], delimiter=",", header="year,month,cases")
    assert read_cases(path).to_dict() == dict(zip(MONTHS, [5, 0, 12], strict=True))


def test_an_accent_saved_as_a_second_character_makes_no_second_place(saved):
    path = saved("month,district,cases // 2020-01,Bi\u00e9,1 // 2020-02,Bie\u0301,3")
    assert read_cases(path).tolist() == [1, 3]
