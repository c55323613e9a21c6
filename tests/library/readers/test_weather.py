import numpy as np
import pandas as pd
import pytest

from library import read_weather

POWER = """-BEGIN HEADER-
Dates (month/day/year): 03/01/2021 through 03/03/2021 in LST
The value for missing source data: -999
T2M            Temperature at 2 Meters (C)
PRECTOTCORR    Precipitation Corrected (mm/day)
-END HEADER-
"""
NOAA = (
    'STATION,NAME,DATE,PRCP,PRCP_ATTRIBUTES,TAVG // KE000063612,"A, B",2021-03-01,{},",,N",{}'
    ' // KE000063612,"A, B",2021-03-02,{},,{}'
)


def two_days(header, first="20,0", second="25,12.7"):
    return f"{header} // 2021-03-01,{first} // 2021-03-02,{second}"


def hours(header, cells, count=48):
    times = pd.date_range("2021-03-01", periods=count, freq="h")
    return "\n".join([header, *(cells(time) for time in times)])


def check(table, temperature=(20, 25), rainfall=(0, 12.7), freq="D"):
    dates = pd.date_range("2021-03-01", periods=len(temperature), freq=freq)
    assert isinstance(table.index, pd.DatetimeIndex)
    assert (table.index.name, list(table.index), list(table)) == (
        "date",
        list(dates),
        ["temperature", "rainfall"],
    )
    np.testing.assert_allclose(table.to_numpy().T, [temperature, rainfall])


@pytest.mark.parametrize(
    "text",
    [
        POWER + "YEAR,MO,DY,T2MDEW,T2M,PRECTOTCORR // 2021,3,1,9,20,0"
        " // 2021,3,2,9,25,12.7 // 2021,3,3,1,-999,-999",
        POWER + "YEAR  DOY  T2M  PRECTOTCORR // 2021   60   20    0 // 2021   61   25 12.7",
        two_days("date,tavg,tmin,tmax,prcp,snow", "20,1,30,0,", "25,1,30,12.7,"),
        "latitude,elevation,utc_offset_seconds,timezone // 1.5,7.0,25200,Asia/Jakarta //  // "
        + two_days(
            "time,temperature_2m_max (°C),temperature_2m_mean (°C),apparent_temperature_mean (°C),"
            "sunrise (iso8601),precipitation_sum (mm),rain_sum (mm),precipitation_hours (h)",
            "30,20,33,2021-03-01T06:00,0,0,0",
            "30,25,33,2021-03-02T06:01,12.7,12,3",
        ),
        "Date;Température (°C);Pluie (mm) // 1 mars 2021;20,0;0"
        " // 2 mars 2021;25,0;12,7 // Moyenne;22,5;6,35",
        two_days(",Temperature,,Rain // Date,Max,Mean,Total", "30,20,0", "30,25,12.7"),
        two_days("Date,Temperature,,Rain // ,Max,Mean,", "30,20,0", "30,25,12.7"),
        "date,element,value // 2021-03-01,TAVG,20 // 2021-03-01,PRCP,0"
        " // 2021-03-02,TAVG,25 // 2021-03-02,PRCP,12.7",
        NOAA.format("0.0", "20.0", "12.7", "25.0"),
        two_days("date,temp,rain", "20,T"),
        two_days("date,Temperature of air,Rain in Kisumu"),
        two_days("Rain gauge height (m): 1.5 // date,temp,rain"),
        two_days(
            "Datum,Tagesmitteltemperatur,Tageshöchsttemperatur,Tagesniederschlag", "20,30,0", "25,30,12.7"
        ),
    ],
)
def test_the_usual_columns_are_found_in_the_layouts_of_services_and_people(saved, text):
    check(read_weather(saved(text)))


@pytest.mark.parametrize(
    "text",
    [
        two_days("date,Temp (°F),Rain (in)", "68,0", "77,0.5"),
        two_days("date,temp_f,precip_in", "68,0", "77,0.5"),
        two_days("date,TempF,Rainfall in inches", "68,0", "77,0.5"),
        two_days("date,Temperature in °C,Rain in mm"),
        two_days("date,t2m [K],tp [m]", "293.15,0", "298.15,0.0127"),
        two_days("date,tas (K),pr (kg m-2 s-1)", "293.15,0", f"298.15,{12.7 / 86400}"),
        two_days("date,temp (0.1 °C),rain (0.1 mm)", "200,0", "250,127"),
        two_days("date,temp (°C x10),rain (tenths of mm)", "200,0", "250,127"),
        two_days("date,temp,Rainfall (cms)", "20,0", "25,1.27"),
        two_days("date,temp,Rainfall in cms", "20,0", "25,1.27"),
        two_days("date,temp,precip (0.01 in)", "20,0", "25,50"),
        two_days("date,temp,precip (hundredths of an inch)", "20,0", "25,50"),
        two_days("date,temp,rain // ,degF,cm", "68,0", "77,1.27"),
        two_days("date,temp,rain", "68 °F,0 in", "77 °F,0.5 in"),
        two_days("Temperature in Fahrenheit; rain in inches // date,temp,rain", "68,0", "77,0.5"),
        two_days("date,temp,rain", "68,0", "77,0.5") + " // Units: °F and inches",
    ],
)
def test_units_are_converted_wherever_they_are_stated(saved, text):
    check(read_weather(saved(text, "cp1252")))


@pytest.mark.parametrize(
    ("cells", "unit"), [(("0.00", 68, "0.50", 77), "inches"), ((0, 200, 127, 250), "tenths")]
)
def test_the_user_is_told_which_of_noaas_units_were_assumed(saved, cells, unit):
    with pytest.warns(UserWarning, match=unit):
        check(read_weather(saved(NOAA.format(*cells))))


def test_ghcn_files_without_a_header_are_in_tenths(saved):
    days = [(1, 20, 0), (2, -5, 127), (3, 0, 3)]
    row = "USW00094728,2021030{0},TAVG,{1},,,S,\nUSW00094728,2021030{0},PRCP,{2},,,S,\n"
    path = saved("".join(row.format(*day) for day in days))
    with pytest.warns(UserWarning, match="tenths"):
        check(read_weather(path), (2, -0.5, 0), (0, 12.7, 0.3))


def test_temperature_and_rain_may_be_on_separate_sheets(workbook):
    heat = [["date", "temp"], ["2021-03-01", 20], ["2021-03-02", 25]]
    rain = [["date", "rain"], ["2021-03-02", 12.7], ["2021-03-01", 0]]
    check(read_weather(workbook(a=heat, b=rain)))
    months = ["Year", "Mar", "Apr"]
    path = workbook(Temperature=[months, [2021, 20, 25]], Rainfall=[months, [2021, 62, 90]])
    check(read_weather(path), rainfall=(2, 3), freq="MS")


def test_rain_that_looks_like_metres_is_queried(saved):
    with pytest.warns(UserWarning, match=r"rainfall='tp \(m\)'"):
        read_weather(saved("\n".join(["date,temp,tp", *(f"2021-03-0{d},20,0.01" for d in range(1, 9))])))


def test_rain_that_is_logged_only_when_it_falls_adds_up(saved):
    wet = {(1, 5), (2, 5), (2, 9), (3, 5)}
    text = hours("time,temp,rain", lambda t: f"{t},20,{2 if (t.day, t.hour) in wet else ''}", 72)
    check(read_weather(saved(text)), (20, 20, 20), (2, 4, 2))


def test_a_keyword_names_a_column_and_may_add_its_unit(saved):
    path = saved(two_days("date,a,b (in)", "68,0", "77,0.5"))
    check(read_weather(path, temperature="A (°F)", rainfall="b"))


@pytest.mark.parametrize(
    "text",
    [
        "month,temp,rain (mm) // 2021-03,20,62 // 2021-04,25,90",
        "date,temp,rainfall // 2021-03-31,20,62 // 2021-04-30,25,90",
        "month,temp,Mean daily rain (mm) // 2021-03,20,2 // 2021-04,25,3",
        "Temperature // Year,Mar,Apr // 2021,20,25 //  // Rain (cm) // Year,Mar,Apr,Total // 2021,6.2,9,15.2",
        "month,temp,rain (mm/day) // 2021-03,20,2 // 2021-04,25,3",
        POWER + "PARAMETER,YEAR,MAR,APR,MAY,ANN // PRECTOTCORR,2021,2,3,-999,2.5 // T2M,2021,20,25,-999,22",
        "PARAMETER,YEAR,MAR,APR,ANN // PRECTOTCORR_SUM,2021,62,90,152 // T2M,2021,20,25,22",
    ],
)
def test_monthly_rain_becomes_mm_a_day_dated_the_first(saved, text):
    check(read_weather(saved(text)), rainfall=(2, 3), freq="MS")


def test_small_monthly_rain_without_a_unit_is_queried(saved):
    with pytest.warns(UserWarning, match="mm/day"):
        read_weather(saved("month,temp,rain // 2021-03,20,2 // 2021-04,25,3"))


def test_weeks_are_spread_over_their_days(saved):
    with pytest.warns(UserWarning, match="weekly"):
        table = read_weather(saved("week,temp,rain // 2021-W09,20,7 // 2021-W10,25,14"))
    check(table, [20] * 7 + [25] * 7, [1] * 7 + [2] * 7)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time,temperature_2m,precipitation (mm)", "{0:%Y-%m-%dT%H:%M},{1},0.5"),
        ("YEAR,MO,DY,HR,T2M,rain (mm/hour)", "{0.year},{0.month},{0.day},{0.hour},{1},0.5"),
        ("date,time,temp,rain (mm/day)", "{0:%d %b %Y},{0:%I:%M %p},{1},12"),
        ("Data,Hora UTC,temperatura,chuva", "{0:%Y/%m/%d},{0:%H%M} UTC,{1},0.5"),
    ],
)
def test_hours_are_gathered_into_days(saved, header, cells):
    check(
        read_weather(saved(hours(header, lambda time: cells.format(time, time.hour)))), (11.5, 11.5), (12, 12)
    )


def test_a_day_with_few_of_its_hours_is_not_taken_for_a_whole_one(saved):
    path = saved(hours("time,temp,rain", lambda time: f"{time},{time.hour},0.5", 48 + 3))
    with pytest.warns(UserWarning, match="too few readings on 1 of the days"):
        check(read_weather(path), (11.5, 11.5), (12, 12))


def test_one_warning_says_how_many_values_were_filled_and_how(saved):
    path = saved("date,temp,rain // 2021-03-01,20, // 2021-03-02,NA,2 // 2021-03-04,26,4")
    with pytest.warns(
        UserWarning, match=r"2 missing temperature.*interpolation.*2 missing rain.*month"
    ) as told:
        check(read_weather(path), (20, 22, 24, 26), (3, 2, 3, 4))
    assert [warning.filename for warning in told] == [__file__]


@pytest.mark.parametrize("text", [("tmin,tmax", "15,25", "20,30"), ("tavg,tmin,tmax", "20,1,2", ",20,30")])
def test_the_midpoint_stands_in_for_a_missing_mean(saved, text):
    with pytest.warns(UserWarning, match="midpoint"):
        check(read_weather(saved(two_days(f"date,{text[0]},rain", f"{text[1]},0", f"{text[2]},12.7"))))


def test_a_gap_is_filled_up_to_max_gap_and_refused_beyond(saved):
    path = saved(two_days("date,temp,rain") + " // 2021-03-06,20,0")
    with pytest.warns(UserWarning, match="3 missing"):
        assert len(read_weather(path, max_gap=3)) == 6
    with pytest.raises(ValueError, match=r"3 days, from 2021-03-03 to 2021-03-05.*max_gap=2"):
        read_weather(path, max_gap=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (two_days("date,temp,rain", second="300,0"), "row 3: '300' in 'temp' is not a possible"),
        (two_days("date,temp,rain", "68,0", "77,0"), r"row 2: .*temperature='temp \(°F\)'"),
        (two_days("date,temp,rain", second="25,-1"), "row 3: '-1' in 'rain' is negative"),
        (two_days("date,temp,rain", second="25,5000"), "row 3: '5000'"),
        (two_days("date,temp,rain", "20 °C,0", "50 °F,0"), "row 2: .*not a number"),
        (two_days("date,temp,rain", "20,", "25,"), "'rain' has no values"),
        (two_days("date,temp,wind"), "no column for the rainfall.*'temp', 'wind'"),
        (two_days("date,tmax,rain"), "no column for the temperature"),
        (two_days("date,temp_a,temp_b,rain", "1,2,0", "1,2,0"), "'temp_a', 'temp_b'.*temperature="),
        (two_days("date,temp,rain") + " // 2021-03-02,21,0", "row 4: duplicate.*row 3"),
        ("year,temp,rain // 2020,20,900 // 2021,21,800", "quarters or years"),
    ],
)
def test_weather_that_cannot_be_right_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_weather(saved(text))
