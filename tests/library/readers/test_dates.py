from datetime import datetime

import pandas as pd
import pytest

from library import read_cases


def periods(saved, header, dates, **keywords):
    rows = [f"{date};{i}" for i, date in enumerate(dates.split("|"))]
    return read_cases(saved("\n".join([f"{header};cases", *rows])), **keywords).index


def run(first, freq):
    return pd.period_range(first, periods=3, freq=freq)


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("date", "2024-01-30|2024-01-31|2024-02-01"),
        ("date", "2024/1/30|2024/1/31|2024/2/1"),
        ("date", "30/01/2024|31/01/2024|01/02/2024"),
        ("date", "1/30/24|1/31/24|2/1/24"),
        ("date", "1/30/2024 12:00:00 AM|1/31/2024 12:00:00 AM|2/1/2024 12:00:00 AM"),
        ("Datum", "30.01.2024|31.01.2024|01.02.2024"),
        ("date", "30-Jan-24|31-Jan-24|1-Feb-24"),
        ("date", "30JAN2024|31JAN2024|01FEB2024"),
        ("when", "Tuesday, January 30th, 2024|Wednesday, January 31st, 2024|Thursday, February 1st, 2024"),
        ("fecha", "30 de enero de 2024|31 de enero de 2024|1 de febrero de 2024"),
        ("date", "2024年1月30日|2024年1月31日|2024年2月1日"),
        ("date", "2024-01-30T23:00:00-05:00|2024-01-31T23:00:00-05:00|2024-02-01T23:00:00.000Z"),
        ("YYYYMMDD", "20240130|20240131|20240201"),
        ("date", "2024030|2024031|2024032"),
        ("date", "45321|45322|45323"),
        ("time", "2024.0792|2024.0820|2024.0847"),
        ("YEAR;MO;DY", "2024;1;30|2024;1;31|2024;2;1"),
        ("Date;Month;Year", "30;Jan;2024|31;Jan;2024|1;Feb;2024"),
        ("year;month;day", "2024.0;1.0;30.0|;;31|;2;1"),
        ("year;doy", "2024;30|2024;31|2024;32"),
        ("Date", "mardi 30 janvier 2024|mercredi 31 janvier 2024|jeudi 1er février 2024"),
        ("Datum", "Di, 30.01.2024|Mi, 31.01.2024|Do, 01.02.2024"),
        ("year;month;day;date", "2024;1;Tue;2024-01-30|2024;1;Wed;2024-01-31|2024;2;Thu;2024-02-01"),
        ("exported;report date", "2025-01-01;2024-01-30|2025-01-01;2024-01-31|2025-01-01;2024-02-01"),
    ],
)
def test_days_are_read_however_they_are_spelled(saved, header, dates):
    assert periods(saved, header, dates).equals(run("2024-01-30", "D"))


@pytest.mark.parametrize(
    ("header", "dates"),
    [
        ("month", "2023-11|2023-12|2024-01"),
        ("period", "202311|202312|202401"),
        ("month", "11/2023|12/2023|1/2024"),
        ("month", "2023M11|2023M12|2024M01"),
        ("month", "2023.11|2023.12|2024.01"),
        ("month", "Nov-23|Dec-23|Jan-24"),
        ("month", "23-Nov|23-Dec|24-Jan"),
        ("mois", "nov. 2023|déc. 2023|janv. 2024"),
        ("", "November 2023|December 2023|January 2024"),
        ("date", "2023-11-01|2023-12-01|2024-01-01"),
        ("date", "30/11/2023|31/12/2023|31/01/2024"),
        ("date", "2023-11-15|2023-12-16|2024-01-16"),
        ("year", "2023.833|2023.917|2024"),
        ("t", "2023,875|2023,958|2024,042"),
        ("Año;Mes", "2023;Noviembre|;Diciembre|2024;Enero"),
        ("Ano de notificação;Mês de notificação", "2023;11|2023;12|2024;1"),
        ("year;month;month name", "2023;11;Nov|2023;12;Dec|2024;1;Jan"),
        ("periodid;periodname", "202311;November 2023|202312;December 2023|202401;January 2024"),
    ],
)
def test_months_are_read_however_they_are_spelled(saved, header, dates):
    assert periods(saved, header, dates).equals(run("2023-11", "M"))


@pytest.mark.parametrize(
    ("header", "dates", "first", "freq"),
    [
        ("week", "2020-W52|2020-W53|2021-W01", "2020-12-21", "W-SUN"),
        ("period", "2020W52|2020W53|2021W1", "2020-12-21", "W-SUN"),
        ("period", "W52 2020|Week 53 2020|W1 2021", "2020-12-21", "W-SUN"),
        ("epiweek", "202101|202102|202103", "2021-01-04", "W-SUN"),
        ("Year;Month;Week no.", "2021;1;1|2021;1;2|2021;1;3", "2021-01-04", "W-SUN"),
        ("SE", "202101|202102|202103", "2021-01-03", "W-SAT"),
        ("MMWR year;MMWR week", "2021;1|2021;2|2021;3", "2021-01-03", "W-SAT"),
        ("period", "2021SunW1|2021SunW2|2021SunW3", "2021-01-03", "W-SAT"),
        ("date", "2021-01-03|2021-01-10|2021-01-17", "2021-01-03", "W-SAT"),
        ("Week ending", "2021-01-09|2021-01-16|2021-01-23", "2021-01-03", "W-SAT"),
        (
            "end;start",
            "2021-01-09;2021-01-03|2021-01-16;2021-01-10|2021-01-23;2021-01-17",
            "2021-01-03",
            "W-SAT",
        ),
        ("quarter", "2020Q4|2021-Q1|Q2 2021", "2020Q4", "Q"),
        ("period", "October - December 2020|January - March 2021|April - June 2021", "2020Q4", "Q"),
        ("year;quarter", "2020;Q4|2021;Q1|2021;Q2", "2020Q4", "Q"),
        ("date", "2020-10-01|2021-01-01|2021-04-01", "2020Q4", "Q"),
        ("year", "2020|2021|2022", "2020", "Y"),
        ("date", "2020-12-31|2021-12-31|2022-12-31", "2020", "Y"),
    ],
)
def test_weeks_quarters_and_years_keep_their_period(saved, header, dates, first, freq):
    assert periods(saved, header, dates).equals(run(first, freq))


def test_a_week_53_that_iso_lacks_means_weeks_from_sunday(saved):
    with pytest.warns(UserWarning, match="Sunday"):
        assert periods(saved, "year;week", "2014;52|2014;53|2015;1").equals(run("2014-12-21", "W-SAT"))


def test_dates_that_fit_both_orders_need_the_keyword(saved):
    dates = "01/02/2024|01/03/2024|01/04/2024"
    with pytest.raises(ValueError, match=r"row 2: .*ambiguous.*day_first=True"):
        periods(saved, "date", dates)
    assert periods(saved, "date", dates, day_first=True).equals(run("2024-02", "M"))
    assert periods(saved, "date", dates, day_first=False).equals(run("2024-01-02", "D"))


def test_the_keyword_is_not_overruled_and_leaves_iso_dates_alone(saved):
    with pytest.raises(ValueError, match=r"row 3: '13/01/2024'.*day_first=False"):
        periods(saved, "date", "12/01/2024|13/01/2024", day_first=False)
    assert periods(saved, "date", "2024-01-02|2024-01-03", day_first=True)[0] == pd.Period("2024-01-02")


@pytest.mark.parametrize(
    ("header", "dates", "message"),
    [
        ("date", "13/01/2024|01/14/2024", r"row 2: .*day first.*row 3.*month first"),
        ("date", "2023-02-27|2023-02-28|2023-02-29", r"row 4: '2023-02-29'"),
        ("date", "2023-01|2023-02|Mrach 2023", r"row 4: 'Mrach 2023'"),
        ("date", "2023-01|soon|2023-03", r"row 3: 'soon'"),
        ("date", "2023-01||2023-03", r"row 3: .*no date"),
        ("date", "2023-01|2023-02|2023-01", r"row 4: duplicate date: 2023-01 is also in row 2"),
        ("date", "2021-01-04|2021-01-11|2021-01-18|2021-01-26", r"row 5: 2021-01-26 comes 8 days after"),
        ("date", "2021-01-04|2021-01-18|2021-02-01", "comes 14 days after"),
        ("date", "2021-01-01|2021-02-01|2021-03-01|2021-03-02|2021-04-01|2021-05-01", "row 5: 2021-03-02"),
        ("date", "10-Jan|11-Jan|12-Jan", "lack a year"),
        ("date", "Janury 2023|2023-02|2023-03", "row 2: 'Janury 2023'"),
        ("year;month", "2020;Nov|;Dec|;Jan", "row 4: January follows December of the same year"),
        ("date;date", "2021-01-01;2021-01-03|2021-01-02;2021-01-04", "side by side"),
        ("month", "Jan|Feb|Mar", "no column holds dates with a year"),
        ("onset date;report date", "2021-01-01;2021-01-03|2021-01-02;2021-01-14", "both 'onset date' and"),
    ],
)
def test_dates_that_cannot_be_trusted_are_refused(saved, header, dates, message):
    with pytest.raises(ValueError, match=message):
        periods(saved, header, dates)


def test_dates_that_a_spreadsheet_half_converted_are_refused(workbook):
    rows = [["date", "cases"], [datetime(2024, 11, 1), 1], [datetime(2024, 12, 1), 2], ["13/01/2024", 3]]
    with pytest.raises(ValueError, match="swapped day and month"):
        read_cases(workbook(data=rows))
