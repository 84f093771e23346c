import re
import zipfile

import openpyxl
import pytest

import deepbsde_pa as dp
from deepbsde_pa.rec.examples import example_text

TEXT, MARKET = example_text("single-knot"), dp.example_market("single-knot")
CSV = """name,share,baseline_rate,volatility,rental_cost,trading_cost,expansion_cost,\
initial_mean,initial_std
Population 1,0.25,0.2,0.1,1.75,1.25,1,0.6,0.1
Population 2,0.75,0.5,0.15,1.25,1.75,1,0.2,0.1
"""
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


HEADER, FIRST, SECOND = CSV.splitlines()
NOTED = f"{HEADER},notes\n{FIRST},checked\n{SECOND},\n"
CELLS = [line.split(",") for line in CSV.splitlines()]
TURNED = "".join(",".join(column) + "\n" for column in zip(*CELLS, strict=True))
IN_PERCENT = CSV.replace(",0.25,", ",25,").replace(",0.75,", ",75,")


def naming(tmp_path, source):
    path = tmp_path / "market.toml"
    path.write_text(f"populations = {source}\n{TEXT[: TEXT.index('[[population]]')]}", "utf-8")
    return dp.load_market(path)


def with_spreadsheet(tmp_path, table):
    (tmp_path / "firms.csv").write_text(table, encoding="utf-8-sig")
    return naming(tmp_path, '"firms.csv"')


@pytest.mark.parametrize(
    "table",
    [
        CSV,
        EUROPEAN,
        CSV.replace(",", "\t"),
        "Our firms, 2026;;\n;;;\n" + EUROPEAN.replace("\n", ";\n\n"),
        CSV.replace("0.25", "25%").replace("rental_cost", " Rental Cost"),
        EUROPEAN.replace("1,75", "1,750"),
        CSV.replace("0.15", '"0,15"'),
        CSV.replace("std\n", "std,Notes\n").replace("0.1\n", "0.1,checked\n"),
        NOTED,
        f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n",
        f"Unnamed: 0,{HEADER}\n3,{FIRST}\n7,{SECOND}\n",
        CSV.replace("name", "Population"),
        CSV.replace("name", ""),
        IN_PERCENT.replace("share", "Share (%)").replace("rental_cost", "Rental cost [$/MWh]"),
        IN_PERCENT.replace("std\n", "std\n,%,MWh/year,MWh,$,$,$,MWh,MWh\n"),
        *(
            CSV.replace(",0.1,1.75", ",10,1.75")
            .replace("0.15", "15")
            .replace("volatility", f"volatility ({unit})")
            for unit in ("annual %", "% p.a.", "in percent")
        ),
        CSV.replace("volatility", "volatility (MWh/√yr)").replace("_cost", "_cost [USD·yr/MWh²]"),
        CSV.replace("rental_cost", '"Rental\ncost"'),
        "name,share,baseline,volatility,rental,trading,expansion,initial,initial\n"
        f",,rate,,cost,cost,cost,mean,std\n{FIRST}\n{SECOND}\n",
        CSV.replace("1.75", "$1.75"),
        EUROPEAN.replace("1,75", "1,75 €"),
        f"Firms\n{CSV}Total,1\nSource: the regulator, 2026\n",
        f"{CSV}Total,100%,0.7,0.25,3,3,2,0.8,0.2\n",
        f"{CSV}Total,,0.7\nAverage,0.5,0.35\n",
        f"{HEADER}\nAll firms,1\n{FIRST}\nSubtotal,0.25\n{SECOND}\nSubtotal,0.75\n",
        f"{HEADER}\nLarge firms\n{FIRST}\n{HEADER}\n{SECOND}\n(a) revised in 2026\n",
        f"{HEADER},common_volatility\n{FIRST},NA\n{SECOND},n/a\n",
        CSV.replace("1.75", "1.75*").replace("0.6", "0.6 (est.)").replace("share", "share†"),
        CSV.replace("0.6", "0.6 MWh").replace("1.25", "1.25 $/MWh"),
        f"{CSV}# 2026-01-05\n",
        "Saved,2026-01-05\n" + re.sub(r"(?m)^(\w+),", r"\1,-,", TURNED),
        TURNED,
        f"Our firms\n{TURNED}Source: the regulator\n",
        CSV.replace("0.25", "０．２５").replace("0.75", "７５％"),
    ],
)
def test_populations_from_a_spreadsheet(tmp_path, table):
    assert with_spreadsheet(tmp_path, table) == MARKET


@pytest.mark.parametrize(
    ("table", "cell"), [(CSV, '"50,000"'), (EUROPEAN, "50.000"), (EUROPEAN, "50 000,0")]
)
def test_thousands_follow_the_files_decimal_mark(tmp_path, table, cell):
    market = with_spreadsheet(tmp_path, re.sub("0[.,]6", cell, table))
    assert market.populations[0].initial_mean == 50_000


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("share;initial_mean\n1;1,250", "line 2, initial_mean: 1,250 could have"),
        (CSV.replace("0.15", '"0,15"').replace("1.75", '"1,750"'), "1,750 could have"),
        (CSV.replace("volatility", "volatilty"), "did you mean volatility"),
        (CSV.replace("0.6", "0,6"), "line 2: .* split a number such as .*0,6"),
        (NOTED.replace("0.15,1.25", "0.15,1,250"), "line 3: .* 1,250"),
        (NOTED.replace("0.15,1.25", "0.15,1,250").removesuffix(",\n"), "line 3: .* 1,250"),
        (TURNED.replace("rental_cost,1.75", "rental_cost,1,750"), "line 5: .* split a number"),
        (CSV.replace("0.1\n", "0.1,x\n"), "line 2: .* no header"),
        (CSV.replace("1.75", "$1.75").replace("1.25", "€1.25"), r"mixes \$ and €"),
        (CSV.replace("mean", "mean (thousands)"), "line 1, initial_mean: .* scale"),
        *(
            (CSV.replace("rental_cost", f"rental_cost ({unit})"), "line 1, rental_cost: .* scale")
            for unit in ("k", "bp", "cents", "¢", "$m", "x1000", "'000", "% of quota", "furlongs")
        ),
        (
            CSV.replace("_rate", "_rate (MWh/month)").replace("_mean", "_mean (MWh per year)"),
            "mixes months and years",
        ),
        (CSV.replace("0.25", "1e999999999"), "line 2, share"),
        (CSV.replace("0.25", "1e999999999%"), "line 2, share"),
        (
            HEADER + f"\n{FIRST.replace('0.25', repr(1 / 201))}" * 201,
            "at most 200, and there are 201",
        ),
        (CSV.replace("name", "banana_rate"), "banana_rate: unknown key$"),
        (CSV.replace("0.6", "10²"), "line 2, initial_mean"),
        (CSV.replace("0.25", "0.23"), "must sum to 1"),
        (f"{CSV}All others,0.02\n", "line 4, volatility: is required"),
        (f"{CSV}Total,0.02\n", "line 4, volatility: is required"),
        (f"{CSV}* new entrants,0.02\n", "line 4, volatility: is required"),
        (f"{CSV}#REF!,#REF!\n", "line 4, share: .*#REF!"),
        (f"{CSV}{FIRST.replace('Population 1,0.25', 'All others,0.02')}", "sum to 1, not 1.02"),
        (f"{FIRST}\n{HEADER}\n{SECOND}\n", "line 1: these numbers stand before the header"),
        (f"{HEADER},obligation\n{FIRST},none\n{SECOND},1\n", "line 2, obligation"),
        (CSV.replace("0.6,0.1", "4000,10%"), "line 2, initial_std: 10% is in percent"),
        (CSV.replace("0.6", "4000").replace("volatility", "volatility (%)"), "in percent"),
        (CSV + f"{FIRST}\n" * 2500, "past the limit of 2,000 rows"),
        (CSV.replace("0.6", "1 2"), "line 2, initial_mean: must be"),
        (CSV.replace("0.6", "lots"), "firms.csv: line 2, initial_mean: must be"),
        ("a,b\n1,2", "no header row"),
    ],
)
def test_an_unclear_spreadsheet_is_refused(tmp_path, table, message):
    with pytest.raises(dp.InputError, match=message):
        with_spreadsheet(tmp_path, table)


def test_accents_as_macos_stores_them(tmp_path):
    market = with_spreadsheet(tmp_path, CSV.replace("Population 1", "E\u0301nergie"))
    assert market.populations[0].name == "\xc9nergie"


def test_a_firm_may_be_called_total(tmp_path):
    market = with_spreadsheet(tmp_path, CSV.replace("Population 1", "Total"))
    assert [firm.name for firm in market.populations] == ["Total", "Population 2"]


@pytest.mark.parametrize("name", ["All others", "Average firm", "Total Energies", "* Small"])
@pytest.mark.parametrize("total", ["", "Total,1\n"])
def test_a_small_population_is_no_total(tmp_path, name, total):
    small = FIRST.replace("Population 1,0.25", f"{name},0.02")
    market = with_spreadsheet(tmp_path, f"{CSV.replace('0.75', '0.73')}{small}\n{total}")
    assert market.column("share").ravel().tolist() == [0.25, 0.73, 0.02]


def test_money_with_a_comma_is_one_number(tmp_path):
    market = with_spreadsheet(tmp_path, CSV.replace("0.1,1.75", "0.1,$1,750.00"))
    assert market.column("rental_cost").ravel().tolist() == [1750, 1.25]


def test_rounded_shares_are_rescaled_with_a_note(tmp_path):
    with pytest.warns(UserWarning, match="sum to 0.9999, and were rescaled"):
        market = with_spreadsheet(tmp_path, HEADER + f"\n{FIRST.replace('0.25', '33.33%')}" * 3)
    assert market.column("share").ravel().tolist() == [1 / 3] * 3


def test_a_workbook_gives_what_its_csv_would(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Firms")
    sheet.append([key.replace("share", "Share (%)") for key in CELLS[0]])
    for name, *numbers in CELLS[1:]:
        sheet.append([name, *map(float, numbers)])
    sheet["B2"].number_format = sheet["B3"].number_format = "0%"
    book.save(tmp_path / "firms.xlsx")
    assert naming(tmp_path, '"firms.xlsx"') == MARKET
    book.copy_worksheet(sheet)["H2"] = 1.125
    sheet["H2"] = "=1+1"
    book.save(tmp_path / "firms.xlsx")
    other = naming(tmp_path, '{ file = "firms.xlsx", sheet = "Firms Copy" }')
    assert other.populations[0].initial_mean == 1.125
    for source, message in [
        ("", "Firms and Firms Copy"),
        (', sheet = "Firms"', "row 2, initial_m"),
    ]:
        with pytest.raises(dp.InputError, match=message):
            naming(tmp_path, f'{{ file = "firms.xlsx"{source} }}')


def test_an_encoding_may_be_stated(tmp_path):
    (tmp_path / "f.csv").write_text(CSV.replace("Population 1", "Słońce"), encoding="cp1250")
    market = naming(tmp_path, '{ file = "f.csv", encoding = "cp1250" }')
    assert market.populations[0].name == "Słońce"


def test_a_windows_path_is_read_or_explained(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "firms.csv").write_text(CSV)
    assert naming(tmp_path, r"'data\firms.csv'") == MARKET
    for path in (r'"data\firms.csv"', r'"C:\Users\me.csv"'):
        with pytest.raises(dp.InputError, match="backslash"):
            naming(tmp_path, path)


def workbook(tmp_path, change):
    """The example's firms with a column J, `common_volatility`, after a `change` to the sheet."""
    book = openpyxl.Workbook()
    book.active.append([*CELLS[0], "common_volatility"])
    for name, *numbers in CELLS[1:]:
        book.active.append([name, *map(float, numbers)])
    change(book.active)
    book.save(tmp_path / "firms.xlsx")
    return tmp_path / "firms.xlsx"


@pytest.mark.parametrize(
    ("hide", "place"),
    [
        (lambda sheet: sheet.row_dimensions.group(3, hidden=True), "row 3, share"),
        (lambda sheet: sheet.column_dimensions.group("C", "D", hidden=True), "row 2, baseline"),
    ],
)
def test_hidden_populations_are_named(tmp_path, hide, place):
    workbook(tmp_path, hide)
    with pytest.warns(UserWarning, match=f"{place}.*hidden"):
        assert naming(tmp_path, '"firms.xlsx"') == MARKET


def test_a_long_sheet_beside_the_table_does_no_harm(tmp_path):
    def change(sheet):
        trades = sheet.parent.create_sheet("Trades")
        for number in range(2500):
            trades.append([number, 1.5])

    workbook(tmp_path, change)
    assert naming(tmp_path, '"firms.xlsx"') == MARKET


def test_a_merged_number_holds_for_all_its_rows(tmp_path):
    def change(sheet):
        sheet["J2"] = 0.07
        sheet.merge_cells("J2:J3")

    workbook(tmp_path, change)
    assert naming(tmp_path, '"firms.xlsx"').column("common_volatility").tolist() == [[0.07]] * 2


@pytest.mark.parametrize("header", ["volatility", "volatility (%)"])
@pytest.mark.parametrize("layout", ['0"%"', "0\\%", '0" %"'])
def test_a_percent_sign_in_a_format_counts_once(tmp_path, header, layout):
    def change(sheet):
        sheet["D1"], sheet["D2"], sheet["D3"] = header, 10, 15
        sheet["D2"].number_format = sheet["D3"].number_format = layout

    workbook(tmp_path, change)
    assert naming(tmp_path, '"firms.xlsx"') == MARKET


@pytest.mark.parametrize(
    ("layout", "is_read"), [('0" k"', False), ('0.0,"k"', True), ('0" MWh"', True)]
)
def test_a_scale_in_a_format_is_refused_unless_the_format_applies_it(tmp_path, layout, is_read):
    workbook(tmp_path, lambda sheet: setattr(sheet["H2"], "number_format", layout))
    if is_read:
        assert naming(tmp_path, '"firms.xlsx"') == MARKET
    else:
        with pytest.raises(dp.InputError, match=r"row 2, initial_mean.*0.6 k"):
            naming(tmp_path, '"firms.xlsx"')


@pytest.mark.parametrize("calculated", [False, True])
def test_a_formulas_stored_zero_counts_only_if_it_was_calculated(tmp_path, calculated):
    path = workbook(tmp_path, lambda sheet: sheet.cell(2, 8, "=B2-0.25"))
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            stored = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", data)
            archive.writestr(
                name, stored.replace(b'fullCalcOnLoad="1"', b"") if calculated else stored
            )
    if calculated:
        assert naming(tmp_path, '"firms.xlsx"').populations[0].initial_mean == 0
    else:
        with pytest.raises(
            dp.InputError, match=r"row 2, initial_mean: the formula =B2-0.25 has not"
        ):
            naming(tmp_path, '"firms.xlsx"')
