from deepbsde_pa.reports.readable import Table, aligned
from deepbsde_pa.reports.tables import markdown, write_latex

LIKE_NUMBERS = ["007", "1e5", "0.10", "1,000", "True"]


def test_text_that_looks_like_a_number_is_printed_as_it_is():
    lines = markdown([{"name": name} for name in LIKE_NUMBERS]).splitlines()
    assert [line.strip("| ") for line in lines[2:]] == LIKE_NUMBERS
    text = aligned([Table("Names", [[name, "x"] for name in LIKE_NUMBERS])])
    assert text.splitlines() == ["Names", *(f"  {name:5}  x" for name in LIKE_NUMBERS)]


def test_a_latex_table(tmp_path):
    rows = [{"solver": "a_1 −2", "y0_error": 1.5e-7, "pi": None}]
    write_latex(tmp_path / "t.tex", rows, "Within 5%.", {"pi": r"$\pi_{k}$"})
    assert (tmp_path / "t.tex").read_text().splitlines() == [
        r"\begin{table}[ht]",
        r"\centering",
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"solver & y0 error & $\pi_{k}$ \\",
        r"\midrule",
        r"a\_1 \ensuremath{-}2 & $1.5\times 10^{-7}$ &  \\",
        r"\bottomrule",
        r"\end{tabular}",
        r"\caption{Within 5\%.}",
        r"\end{table}",
    ]
