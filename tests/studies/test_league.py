import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from helpers import QUICK, cli

import deepbsde_pa as dp
from deepbsde_pa.catalogue import Basket, Linear, SquaredMean
from deepbsde_pa.solvers.lsmc import LSMCSolver
from deepbsde_pa.studies.league import League


class Boaster(LSMCSolver):
    """Says that it has converged, at a Y that is a tenth too large."""

    name = "boaster"

    def sample(self, rng, sampling):
        paths = super().sample(rng, sampling)
        return type(paths)(**vars(paths) | {"y": 1.1 * paths.y})


class Mine(dp.BackwardScheme):
    """The second scheme of Huré, Pham and Warin."""

    z_from_gradient = True

    def residual(self, s, dw, after):
        return s.y + self.f.driver(s) * s.dt + tf.reduce_sum(s.z * dw, axis=1) - after.y


class Shifted(dp.HanE):
    """Aims one above the target."""

    def compute_loss(self, x=None, y=None, y_pred=None, *_, **__):
        return super().compute_loss(y_pred=y_pred - 1)


class OwnStep(dp.HanE):
    def train_step(self, noise):
        return {}


def net(outputs):
    return keras.Sequential([keras.layers.Dense(24, "silu"), keras.layers.Dense(outputs)])


def test_a_scheme_of_ones_own_gets_its_row_its_curve_and_its_nets(tmp_path):
    basket = Basket(2, draw=1)
    found = dp.league(
        solvers={"mine": (Mine, {"network": net, "time_steps": 6}), "off": Shifted},
        problems={"basket": (basket, reference := 1.5 * basket.exact_y0())},
        seeds=[0],
        settings=QUICK,
    )
    table = found.to_frame().set_index("solver")
    assert table["reference"].tolist() == [reference] * 2
    assert table.loc["mine", "y0"] == pytest.approx(basket.exact_y0(), rel=0.05)
    assert table.loc["mine", "y0_error"] == pytest.approx(1 / 3, abs=0.035)
    assert table.loc["off", "y0"] == pytest.approx(basket.exact_y0() + np.exp(-0.05), rel=0.03)
    assert (table["compile_seconds"] > 0).all()
    ends = pd.DataFrame(found.curves).groupby("solver")["error"].agg(["size", "last"])
    assert ends["size"].min() > 2
    np.testing.assert_allclose(ends["last"], table["y0_error"][ends.index], rtol=1e-4)
    found.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "league_curves.csv")) == len(found.curves)


def test_the_table_can_go_into_a_paper(tmp_path):
    shared = {"problem": "a_1, $d=3$", "exact_y0": 2.0, "status": "converged", "seconds": 1.0}
    runs = [
        shared
        | {"solver": solver, "seed": seed, "y0": 2 + 2 * error, "y0_error": error}
        | {"cpu_seconds": cpu, "compile_seconds": 3.0 * (not seed), "falsely_converged": False}
        for solver, cpu, errors in (("Han–E, λ", 9.0, [0.01, -0.01]), ("[x]", 4.0, [0.02, 0.04]))
        for seed, error in enumerate(errors)
    ]
    League(runs).save(tmp_path)
    text = (tmp_path / "league.tex").read_text(encoding="ascii")
    first, second = (line.split(" & ") for line in text.splitlines() if r"\pm" in line)
    assert r"\textit{a\_1, $d=3$}, reference $2.0000$" in text
    assert first[1:] == [r"$2.0000 \pm 0.0283$", r"\textbf{1.00}", "9.0", "3.0", r"2 of 2 \\"]
    assert second[2:4] == ["3.00", r"\textbf{4.0}"]
    assert (tmp_path / "league.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("base", "slip", "meant"),
    [(Mine, "z_from_gradients", "z_from_gradient"), (dp.HanE, "compute_losses", "compute_loss")],
)
def test_a_misspelt_member_of_a_scheme_is_refused(base, slip, meant):
    with pytest.raises(dp.InputError, match=f"{slip} is never used; did you mean {meant}"):
        type("Own", (base,), {slip: True})


def test_a_residual_of_the_wrong_shape_is_named():
    class Unsummed(dp.BackwardScheme):
        def residual(self, s, dw, after):
            return s.y + s.z * dw - after.y

    with pytest.raises(dp.InputError, match=r"Unsummed\.residual returned the shape"):
        dp.solve(Basket(2), solver=Unsummed, settings=QUICK.replace(time_steps=2, compile=False))


@pytest.mark.slow
def test_a_time_limit_stops_every_entrant():
    solvers = [Mine, "shooting", "lsmc", "picard", "deep"]
    found = dp.league(solvers=solvers, problems=["price-impact"], seeds=[0], time_limit=0.01)
    assert [run["status"] for run in found.runs] == ["not_converged"] * 5
    assert all("time_limit = 0.01 s stopped" in run["message"] for run in found.runs)


@pytest.mark.slow
def test_a_scheme_with_its_own_net_is_stored(tmp_path):
    result = dp.solve(problem := Basket(2), solver=Mine, settings=QUICK, network=net)
    assert result.solver == "Mine"
    again = dp.load_result(result.save(tmp_path), problem).simulate(4)
    np.testing.assert_allclose(again.y[0], result.y0.item(), rtol=1e-5)


def test_a_league_takes_a_users_solver_finds_it_out_and_resumes(tmp_path):
    def run(seeds):
        return dp.league(
            solvers=["lsmc", Boaster, "grid"],
            problems={"mine": Linear()},
            seeds=seeds,
            settings=QUICK,
            checkpoint=tmp_path / "kept.npz",
        )

    with pytest.warns(UserWarning, match="grid gave no answer"):
        first, found = run([0]), run([0, 1])
    assert found.runs[::2] == first.runs  # A second run would have taken other seconds.
    found.save(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "league.csv").set_index("solver")
    assert table["falsely_converged"].to_dict() == {"lsmc": 0, "boaster": 2}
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
        ({"solvers": {"a": ("dbdp", {"hiden": [4]})}}, "hiden"),
        ({"solvers": {"a": ("lsmc", {"network": len})}}, "network: the lsmc solver takes none"),
        ({"solvers": {"a": Mine.residual}}, "a subclass of BackwardScheme"),
        ({"solvers": {"a": OwnStep}}, "train_step would not be called"),
        ({"problems": {"a": (Linear(), float("nan"))}}, "a reference must be a number"),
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
