import pandas as pd
import pytest
from helpers import QUICK, cli

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Linear, SquaredMean
from deepbsde_pa.solvers.lsmc import LSMCSolver


class Boaster(LSMCSolver):
    """Says that it has converged, at a Y that is a tenth too large."""

    name = "boaster"

    def sample(self, rng, sampling):
        paths = super().sample(rng, sampling)
        return type(paths)(**vars(paths) | {"y": 1.1 * paths.y})


def test_a_league_takes_a_users_solver_finds_it_out_and_resumes(tmp_path):
    def run(seeds):
        return dp.league(
            solvers=["lsmc", Boaster, "grid"],
            problems={"mine": Linear()},
            seeds=seeds,
            settings=QUICK,
            checkpoint=tmp_path / "kept.npz",
        )

    first, found = run([0]), run([0, 1])
    assert found.runs[::2] == first.runs  # A second run would have taken other seconds.
    found.save(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "league.csv").set_index("solver")
    assert table["honest"].to_dict() == {"lsmc": "2 of 2", "boaster": "0 of 2"}
    assert table.loc["boaster", "y0_error"] == pytest.approx(0.1, abs=0.01)
    assert table.loc["lsmc", "z_error"] < 0.1
    assert "toprule" in (tmp_path / "out" / "league.tex").read_text()
    assert (tmp_path / "out" / "league.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problems": ["quadratic"]}, "not one of quadratic-10"),
        ({"problems": {"market": dp.example_market()}}, "market needs a method exact"),
        ({"problems": [Linear(), Linear()]}, "Linear is in the league twice"),
        ({"solvers": ["dpdb"]}, "not one of deep"),
        ({"seeds": []}, "needs a solver, a problem and a seed"),
        ({"solvers": ["dbdp"], "problems": [SquaredMean()]}, "no solver applies"),
    ],
)
def test_a_bad_league_is_named(arguments, message):
    with pytest.raises(dp.InputError, match=message):
        dp.league(**arguments)


@pytest.mark.slow
def test_the_command_takes_a_users_file_and_resumes(tmp_path):
    (tmp_path / "own.py").write_text("from deepbsde_pa.catalogue import Linear")
    command = ["league", "--solvers", "lsmc", "--problems", "own.py:Linear", "--out", "out"]
    tables = []
    for flags in (["--seeds", "1"], ["--seeds", "2", "--resume"]):
        assert cli(*command, *flags, cwd=tmp_path).returncode == 0
        tables.append(pd.read_csv(tmp_path / "out" / "league_runs.csv"))
    assert tables[1]["seed"].tolist() == [0, 1]
    assert tables[1]["seconds"][0] == tables[0]["seconds"][0]
