import json

import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa import han
from deepbsde_pa.cli import main


def with_keys(tmp_path, **extras):
    tables = han.preset("PricingDiffRate").model_dump()
    for name, extra in extras.items():
        tables[name] = tables[name] | extra if name in tables else extra
    (tmp_path / "c.json").write_text(json.dumps(tables))
    return tmp_path / "c.json"


def baseline(*arguments):
    with pytest.raises(SystemExit) as ending:
        main(["baseline", *map(str, arguments)])
    return ending.value.code


def test_a_forks_file_gives_the_same_equation_with_a_warning(tmp_path):
    path = with_keys(
        tmp_path,
        eqn_config={"eqn_name": "PricingOption", "seed": 1, "remarks": "mine"},
        net_config={"log_dir": "logs", "num_layers": 4},
        wandb={"project": "x"},
    )
    with pytest.warns(UserWarning, match="eqn_config.seed, .*net_config.num_layers, wandb"):
        assert han.load_config(path) == han.preset("PricingDiffRate")


@pytest.mark.parametrize(
    "extras",
    [
        {"eqn_config": {"dividend": 0.01}},
        {"eqn_config": {"payoff": "put"}},
        {"net_config": {"sigma": 0.3}},
        {"model": {"mu": 0.1}},
    ],
)
def test_a_key_that_may_change_the_equation_is_refused(tmp_path, extras):
    with pytest.raises(dp.InputError, match="unknown key"):
        han.load_config(with_keys(tmp_path, **extras))


def test_a_run_that_misses_its_reference_has_not_converged():
    """One time step is far too few, however well the nets are trained."""
    config = han.preset("HJBLQ", 1).changed(num_time_interval=1)
    once = QUICK.replace(time_steps=None, scheme="shooting")
    result = han.run_baseline(config, tuned=once).result
    assert not result.converged
    assert "from the known solution" in result.training.message


def test_a_published_value_is_only_for_its_own_constants():
    config = han.preset("AllenCahn")
    assert config.published_y0() == config.changed(offset=2, batch_size=8).published_y0() > 0
    assert config.changed(offset=3).published_y0() is config.changed(dim=9).published_y0() is None


def test_baseline_takes_a_users_equation_and_another_solver(tmp_path):
    (tmp_path / "own.py").write_text("from deepbsde_pa.catalogue import Linear")
    flags = ["--solver", "lsmc", "--set", "Time_Steps=10", "--set", "evaluation_batches=2"]
    assert baseline(f"{tmp_path}/own.py:Linear", "--out", tmp_path / "run", *flags) == 0
    result = dp.load_result(tmp_path / "run")
    assert (result.solver, result.paths.grid.steps) == ("lsmc", (10,))
    assert result.diagnostics["exact_y0"] == pytest.approx(2.30606, rel=1e-5)
    assert (
        baseline("HJBLQ", "--solver", "dbdp", "--set", "batch_size=8", "--out", tmp_path / "b") == 2
    )
