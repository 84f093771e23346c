import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import deepbsde_pa as dp
from deepbsde_pa.inputs import layout
from deepbsde_pa.inputs.prices import observed_prices

MARKET = dp.example_market("new-jersey")  # From 2019 to 2025, in $ and MWh.
TWO, THREE = {2021: 190, 2022: 204}, {2021: 190, 2022: 204, 2023: 221}
YEARS, PRICES = [*TWO], [*TWO.values()]


def by_year(source, figure=0, market=MARKET):
    found = observed_prices(source, market)[figure]
    return {2019 + index: value for index, value in enumerate(found) if not np.isnan(value)}


@pytest.fixture
def csv(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "p.csv").write_text(text, encoding)
        return tmp_path / "p.csv"

    return write


@pytest.fixture
def workbook(tmp_path):
    """`THREE` in A1:B4, after a `change` to the sheet and replacements in the stored XML."""

    def write(change=lambda sheet: None, replacements=()):
        book, path = openpyxl.Workbook(), tmp_path / "p.xlsx"
        for row in [("year", "price"), *THREE.items()]:
            book.active.append(row)
        change(book.active)
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in parts.items():
                for old, new in replacements:
                    data = re.sub(old, new, data)
                archive.writestr(name, data)
        return path

    return write


@pytest.mark.parametrize("heading", ["note", "source", "label"])
@pytest.mark.parametrize(
    "note", ["* estimate", "†", "# old", "Data: broker", "Source:", "Average", "#REF!", "a) late"]
)
def test_a_note_beside_a_price_does_not_hide_it(csv, heading, note):
    assert by_year(csv(f"{heading},year,price\nx,2021,190\n{note},2022,204\n,2023,221\n")) == THREE


@pytest.mark.parametrize(
    "row",
    [
        *("*2022,204", "†2022,204", "2022*,204", "2022,204*", "2022,204 (e)", "2022 [1],204‡"),
        *("*EY2022,204", "2022E,204", "2022,$204/MWh", "2022,204 USD", "2022.0,204.00"),
    ],
)
def test_marks_and_units_leave_a_number_as_it_is(csv, row):
    assert by_year(csv(f"year,price\n2021,190\n{row}\n2023,221\n")) == THREE


@pytest.mark.parametrize(
    "row",
    [
        *("Total,615", "Average,205", "Mean 2021-2023,$205.00", "Total,", "2030,NA", "year,price"),
        *("* estimate", "Source: the exchange, 2024", "1) until May 2023", "Saved on 3 May 2024"),
    ],
)
def test_totals_and_footnotes_are_no_prices(csv, row):
    assert (
        by_year(csv(f"Prices\nRows,3\nyear,price\n2021,190\n2022,204\n2023,221\n{row}\n")) == THREE
    )


@pytest.mark.parametrize(
    "header",
    [
        "Energy Year,SREC Price ($/MWh),Std. dev.",
        "Compliance period,Weighted average price,Price SD",
        "YEAR,price_usd,Price_std",
        "Vintage,Price $/MWh,Standard deviation",
        "Fiscal year (to May),Price per MWh*,stdev",
        'EY,"Nominal price, in dollars",std',
        "Year,Price,Price\n,$/MWh,std",
    ],
)
@pytest.mark.filterwarnings("error")
def test_usual_headers(csv, header):
    path = csv(f"{header}\n2021,190,15\n2022,204,\n")
    assert (by_year(path), by_year(path, 1)) == (TWO, {2021: 15})


def test_the_plainest_heading_is_the_price(csv):
    with pytest.warns(UserWarning, match="not used: date, high_price, volume"):
        path = csv("Date,Year,High price,Avg price,Volume\n1/5/24,2021,230,190,500\n")
        assert by_year(path) == {2021: 190}


@pytest.mark.parametrize(
    "label",
    [
        *("EY2021", "EY 2021", "FY21", "cy-2021", "'21", "Energy Year 2021", "3", "Period 3", "Y3"),
        *("2021-01-01", "12/31/2021", "31.05.2021", "Jan 2021", "2021-12-31 00:00:00"),
    ],
)
def test_spellings_of_a_year(csv, label):
    assert by_year(csv(f"year,price\n{label},190\n")) == {2021: 190}


@pytest.mark.parametrize(
    ("first", "second", "years"),
    [
        ("2018-19", "2019-20", (2019, 2020)),
        ("EY 2018/2019", "19/20", (2019, 2020)),
        ("2018-06-01", "2019-06-01", (2019, 2020)),
        ("2024–25", "2025–26", (2024, 2025)),
    ],
)
def test_spans_are_read_in_the_one_way_that_fits_the_market(csv, first, second, years):
    path = csv(f"year,price\n{first},190\n{second},204\n")
    assert by_year(path) == dict(zip(years, PRICES, strict=True))


@pytest.mark.parametrize(
    "cell", ["NA", "n/a", "N.A.", "#N/A", "NaN", "null", "-", "—", "..", "TBD"]
)
def test_spellings_of_a_missing_price(csv, cell):
    assert by_year(csv(f"period,price\n1,{cell}\n3,190\n4,204\n")) == TWO


def test_a_first_row_of_ones_is_no_row_of_units(csv):
    assert by_year(csv("period,price\n1,1\n2,1.5\n")) == {2019: 1, 2020: 1.5}


@pytest.mark.parametrize(
    ("text", "prices", "deviations"),
    [
        ("year,price,price_std\n2021,$1,340.25\n2022,$870.00,9", [1340.25, 870], [9]),
        ("year,price,price_std\n2021,$1,340.25\n2022,$1,100.00", [1340.25, 1100], []),
        ("year,price,price_std\n2021,$2,340,$1,100\n2022,$870,", [2340, 870], [1100]),
        ("year,price\n2021,$1,340\n2022,$1,100", [1340, 1100], []),
        ("year,price,price_std\n2021,$190,120.50\n2022,$204,", [190, 204], [120.5]),
    ],
)
def test_a_comma_in_money_parts_thousands_only_where_it_must(csv, text, prices, deviations):
    assert [*by_year(csv(text)).values()] == prices
    assert [*by_year(csv(text), 1).values()] == deviations


def test_a_price_from_a_western_code_page(csv):
    market = MARKET.replace(market={"first_year": 2019})
    with pytest.warns(UnicodeWarning):
        assert by_year(csv("year;price\n2021;£190\n2022;£204\n", "cp1252"), market=market) == TWO


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("Average,230", "line 4, period: .*'Average'"),
        ("Average 2023,197", "line 4, period"),
        ("#REF!,197", "line 4, period: .*#REF!"),
        ("* estimate,221", "line 4, period"),
        (",221", "line 4, period: is required"),
        ("2023 221", "line 4, period"),
        ("2023,#DIV/0!", "line 4, price: .*#DIV/0!"),
        ("2023,221,10%", "line 4, price_std: 10% is in percent"),
        ("2023,95%", "line 4, price: 95% is in percent"),
        ("2023,0.22/kWh", "mixes MWh and kWh"),
        ("2023,1,340.25", "line 4: a comma seems to split .*1,340.25"),
        ("2023,$1,340", "line 4: a comma seems to split"),
        ('2023,221,,"late\n2024,230,,', "quotation mark"),
        ("2023-24,221", "line 4, period: 2023-24 could be in the market's 2023 or in its 2024"),
        ("2023-06-01,221", "could be in the market's 2023 or in its 2024"),
        ("2019-2023,221", "line 4, period: must be"),
        ("2022-12-31,221", "given twice"),
    ],
)
def test_a_row_that_cannot_be_read_is_refused_with_its_cause(csv, rows, cause):
    with pytest.raises(dp.InputError, match=cause):
        by_year(csv(f"year,price,price_std,note\n2021,190,,\n2022,204,,\n{rows}\n"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2021,190\nyear,price\n2022,204\n", "line 1: these numbers stand before the header"),
        ("year,price,price_std (%)\n2021,190,10\n", "in percent"),
        ("year,price,unit\n2021,0.19,$/kWh\n", "mixes MWh and kWh"),
        ("year,price in cents\n2021,19000\n", "may be a scale"),
        ("year,2021,2022\nprice,$1,340.25,870\n", "line 2: a comma seems to split"),
        ("year,price cap\n2021,190\n", "no header row"),
        ("year,price\n" + "2021,190\n" * 50_000, "past the limit of 2,000 rows"),
        ("year,price" + ",x" * 300 + "\n2021,190\n", "256 columns"),
    ],
    ids=lambda text: text[:30],
)
def test_a_table_that_cannot_be_read_is_refused_with_its_cause(csv, text, cause):
    with pytest.raises(dp.InputError, match=cause):
        by_year(csv(text))


def test_the_work_is_linear_in_the_rows(csv, monkeypatch):
    calls, row = [], layout.Row.__getattribute__
    monkeypatch.setattr(layout.Row, "__getattribute__", lambda *a: calls.append(1) or row(*a))

    def work(rows):
        calls.clear()
        with pytest.raises(dp.InputError, match="given twice"):
            by_year(csv("year,price,price_std\n" + "2021,190,120\n" * rows))
        return len(calls)

    assert work(400) < 5 * work(100)


@pytest.mark.parametrize(
    "hide",
    [
        lambda sheet: sheet.row_dimensions.group(3, hidden=True),
        lambda sheet: sheet.column_dimensions.group("A", "B", hidden=True),
        lambda sheet: sheet.parent.create_sheet() and setattr(sheet, "sheet_state", "hidden"),
    ],
)
def test_hidden_prices_are_refused(workbook, hide):
    with pytest.raises(dp.InputError, match=r"row \d, price.*hidden"):
        by_year(workbook(hide))


def test_what_is_hidden_beside_the_prices_does_no_harm(workbook):
    def change(sheet):
        old = sheet.parent.copy_worksheet(sheet)
        old["B2"], old.sheet_state, sheet["C1"], sheet["C2"] = 1, "hidden", "Notes", "late"
        sheet.column_dimensions["C"].hidden = sheet.row_dimensions[9].hidden = True

    assert by_year(workbook(change)) == THREE


def test_a_price_far_down_a_sheet_is_read(workbook):
    path = workbook(lambda sheet: sheet.move_range("A4:B4", rows=3000))
    assert by_year(path) == THREE


def test_a_workbooks_date_names_its_year(workbook):
    assert by_year(workbook(lambda sheet: sheet.cell(2, 1, datetime.date(2021, 12, 31)))) == THREE


def test_the_unit_in_a_format_must_be_the_markets(workbook):
    path = workbook(lambda sheet: setattr(sheet["B2"], "number_format", '"$"0.00"/kWh"'))
    in_kwh = MARKET.replace(market={"first_year": 2019, "units": ["kWh", "$"]})
    assert by_year(path, market=in_kwh) == THREE
    with pytest.raises(dp.InputError, match="mixes MWh and kWh"):
        by_year(path)


def test_a_formula_that_gave_an_empty_text_is_an_empty_cell(workbook):
    calculated = [(b'<c r="B4"', b'<c r="B4" t="str"')]
    assert by_year(workbook(lambda sheet: sheet.cell(4, 2, '=IF(A4>0,"",1)'), calculated)) == TWO


def test_strict_open_xml_is_named(workbook):
    strict = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
    with pytest.raises(dp.InputError, match="Strict Open XML; save it as an ordinary"):
        by_year(workbook(replacements=[strict]))


@pytest.mark.parametrize(
    "source",
    [
        pd.Series(TWO),
        pd.Series(TWO).iloc[::-1],
        pd.Series(PRICES, pd.RangeIndex(2021, 2023)),
        pd.Series(PRICES, [3, 4]),
        pd.Series(PRICES, ["EY2021", "EY2022"], dtype="Int64"),
        pd.Series(PRICES, pd.period_range("2021", periods=2, freq="Y-MAY")),
        pd.Series(PRICES, pd.date_range("2021", periods=2, freq="YE")),
        pd.Series(PRICES, pd.date_range("2021", periods=2, freq="YS", tz="UTC")),
        pd.Series([None, None, *PRICES, None, None, None]),
        pd.DataFrame({"Year": YEARS, "Price": PRICES}, index=[5, 0]),
        pd.DataFrame({"price": PRICES}, index=YEARS),
        pd.DataFrame({"year": YEARS, "note": "x", "price": PRICES}).set_index(["note", "year"]),
        TWO,
        {"2021": 190.0, "2022": "204", "2023": pd.NA},
        {year: {"price": price} for year, price in TWO.items()},
        {"year": np.array(YEARS, float), "price": np.array(PRICES, np.float32)},
        {"price": TWO},
        [{"year": year, "price": price} for year, price in TWO.items()],
        [None, np.nan, *PRICES, None, None, None],
    ],
)
def test_pythons_data_are_read_by_their_labels(source):
    assert by_year(source) == TWO


def test_a_frames_deviations_and_decimals():
    frame = pd.DataFrame({"period": [1], "price": [1.125], "Price_std": [0.25]})
    assert (by_year(frame), by_year(frame, 1)) == ({2019: 1.125}, {2019: 0.25})


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (PRICES, "2 for 7 periods"),
        (np.ones(8), "8 for 7 periods"),
        (pd.Series(PRICES), "2 for 7 periods"),
        ({"price": PRICES}, "2 for 7 periods"),
        ({2018: 190}, "from 2019 to 2025, not '2018'"),
        (pd.Series(190, pd.date_range("2021", periods=3, freq="ME")), "given twice"),
        ({2021: True}, "row 1, price"),
        ({2021: np.inf}, "finite"),
        ({"period": [1, 2], "price": [190]}, "same length"),
        (np.ones((7, 2)), "expected a file"),
    ],
)
def test_data_that_do_not_say_their_periods_are_refused(source, cause):
    with pytest.raises(dp.InputError, match=cause):
        by_year(source)
