import re

import pytest
from helpers import ROOT, write_market

import deepbsde_pa as dp
from deepbsde_pa.rec.examples import example_names, example_text

TEXT = example_text("single-knot")


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "market.toml"
    path.write_bytes(text.encode(encoding, errors="replace"))
    return dp.load_market(path)


@pytest.mark.parametrize("name", example_names())
def test_a_written_market_reads_back_the_same(tmp_path, name):
    market = dp.example_market(name)
    again = dp.load_market(write_market(tmp_path / "m.toml", market))
    assert again.model_dump() == market.model_dump()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("volatility = 0.15", "volatilty = 0.15", r"population\[2\].volatilty: .*mean volatility"),
        ("volatility = 0.15", "volatility = nan", r"population\[2\].volatility: .*finite"),
        ("volatility = 0.15", "volatility = true", "volatility: must be a number"),
        ("rental_cost = 1.25", "rental_cost = -1", "rental_cost: must be greater than 0"),
        ("share = 0.75", "share = 0.7", "share must sum to 1, not 0.95"),
        ("[0.205]", "[0.2, 0.1]", "weights has 2 entries but knots has 1"),
        ("[0.205]", "[-0.2]", r"period\[1\].weights\[1\]"),
        ("length = 1.0", "length = 1.0\nsteps = 1.5", "steps: must be a valid integer"),
        (
            "length = 1.0",
            "length = 1.0\nsteps = 5000000",
            "steps: must be less than or equal to 10000",
        ),
        ("trade_off = 6.0", "", "principal.trade_off: is required"),
        ('"average"  #', "[[1, 2, 3]] #", "principal.constraint: each row needs 2"),
        ("# [solver]", "[solver]\npaths = 3", "solver.paths: must be even"),
        ("[[period]]", "[[period]", "not valid TOML.*line"),
        ("length = 1.0", "length = 1.0\nsteps = 52\nSteps = 3", "steps is given twice"),
    ],
)
def test_a_bad_key_is_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(dp.InputError, match=f"market.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore::UnicodeWarning")
def test_files_as_windows_saves_them(tmp_path, encoding):
    text = TEXT.replace("Population 1", "Électricité")
    assert load(tmp_path, text.replace("\n", "\r\n"), encoding) == load(tmp_path, text)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("6.0", "6"),
        ("= 6.0", "=\xa06.0"),
        ("0.205", '"0.205"'),
        ("rental_cost", "Rental-Cost"),
        ("[[period", "[[PERIOD"),
    ],
)
def test_files_as_people_type_them(tmp_path, old, new):
    assert load(tmp_path, TEXT.replace(old, new)) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Крупные фирмы", "cp1251"),
        ("大型企业", "gbk"),
        ("태양광", "cp949"),
        ("太陽光発電", "shift_jis"),
        ("Größe", "cp1252"),
        ("Énergie Côte, Müller Söhne", "cp1252"),
    ],
)
def test_a_code_page_is_stated_or_guessed_aloud(tmp_path, name, encoding):
    text = re.sub(r"#.*", "", TEXT).replace("Population 1", name)
    market = load(tmp_path, text)
    assert load(tmp_path, f"# encoding: {encoding}\n{text}", encoding) == market
    with pytest.warns(UnicodeWarning, match="was read as"):
        guessed = load(tmp_path, text, encoding)
    assert guessed.populations[0].replace(name=name) == market.populations[0]
    if encoding in ("cp1251", "cp1252"):  # One short word does not tell the others apart.
        assert guessed == market


@pytest.mark.parametrize("name", ["€215", "−3", "ÉÉÀ", "Мева", "概舵", "✅"])
@pytest.mark.filterwarnings("error")
def test_utf_8_is_never_taken_for_a_code_page(tmp_path, name):
    assert load(tmp_path, TEXT.replace("Population 1", name)).populations[0].name == name


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_is_read_or_named(tmp_path, encoding):
    assert load(tmp_path, re.sub(r"#.*", "", TEXT), encoding) == load(tmp_path, TEXT)
    with pytest.raises(dp.InputError, match="UTF-16 without a byte-order mark"):
        load(tmp_path, f"# λ\n{TEXT}", encoding)
    stated = dp.load_market(tmp_path / "market.toml", encoding=encoding)
    assert stated == load(tmp_path, TEXT)


def test_chardet_is_no_dependency():
    """Beside it, an older `requests` warns on every import."""
    assert '"chardet' not in (ROOT / "setup.py").read_text(encoding="utf-8")


def test_all_faults_are_named_at_once(tmp_path):
    text = TEXT.replace("[0.205]", "[-1, inf]").replace("share = 0.75", "share = 0.5")
    with pytest.raises(dp.InputError) as caught:
        load(tmp_path, text.replace("rental_cost = 1.25", "rental_cost = -1"))
    lines = str(caught.value).splitlines()
    assert len(lines) == 5
    for fault in ("sum to 1", "2 entries", "weights[1]", "weights[2]", "rental_cost"):
        assert any(fault in line for line in lines)


def test_limits(tmp_path, market):
    with pytest.raises(dp.InputError, match="larger than the limit"):
        load(tmp_path, TEXT + "#" * 2**20)
    with pytest.raises(dp.InputError, match="at most 200"):
        market.replace(populations=[market.populations[0].replace(share=1 / 201)] * 201)
    with pytest.raises(dp.InputError, match="GiB of memory"):
        dp.solve(market.replace(solver={"paths": 2**20, "time_steps": 5000}))


def test_as_printed_still_works_in_a_written_market(tmp_path, market):
    text = write_market(tmp_path / "m.toml", market).read_text(encoding="utf-8")
    printed = load(tmp_path, text.replace("as_printed = false", "as_printed = true"))
    assert printed.optimizer == dp.OptimizerSettings(as_printed=True)
