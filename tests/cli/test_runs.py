import json

import pytest
from helpers import QUICK, cli, python, write_market

import deepbsde_pa as dp


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_init_then_solve_writes_a_whole_run_quietly(tmp_path):
    assert cli("init", "single-knot", cwd=tmp_path).returncode == 0
    assert cli("init", "single-knot", cwd=tmp_path).returncode == 2
    market = dp.load_market(tmp_path / "single-knot.toml").replace(solver=QUICK)
    run = cli("solve", write_market(tmp_path / "m.toml", market), "--out", tmp_path / "run")
    assert run.returncode == 0
    assert run.stdout.startswith("Result: converged")
    assert "exploitability" in run.stdout
    loud = [s for s in run.stderr.splitlines() if not s.startswith(("equilibrium", "Wrote"))]
    banner = "absl::InitializeLog()", "Compiled cluster using XLA"  # TensorFlow 2.20 insists.
    assert not [line for line in loud if not any(words in line for words in banner)]
    found = summary(tmp_path / "run")
    assert (found["format_version"], found["status"], found["solver"]) == (3, "converged", "deep")
    assert found["periods"][0]["price"] == pytest.approx(0.12591, rel=0.03)
    assert dp.load_market(tmp_path / "run" / "market.toml").model_dump() == market.model_dump()
    for name in ("run.json", "training.csv", "model.keras", "overview.png"):
        assert (tmp_path / "run" / name).stat().st_size > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"max_steps": 5}, "not_converged"),
        ({"learning_rate": 1e9}, "diverged"),
    ],
)
def test_failure_is_status_one(tmp_path, market, changes, status):
    path = write_market(tmp_path / "m.toml", market.replace(solver=QUICK.replace(**changes)))
    run = cli("solve", path, "--out", tmp_path / "run")
    assert run.returncode == 1
    assert "Traceback" not in run.stderr
    assert summary(tmp_path / "run")["status"] == status
    assert ("principal_loss" in summary(tmp_path / "run")) == (status == "not_converged")


def test_bad_input_is_one_message_and_status_two(tmp_path, market):
    path = write_market(tmp_path / "m.toml", market.with_weights(None))
    for arguments, message in [
        (["solve", path], "period[1].weights"),
        (["solve", tmp_path / "none.toml"], "none.toml: cannot be read"),
        (["optimize", path, "--solver", "magic"], "'magic' is not one of"),
    ]:
        run = cli(*arguments, "--out", tmp_path / "run")
        assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
        assert message in run.stderr


@pytest.mark.slow
def test_a_folder_is_replaced_only_when_asked_and_other_files_stay(tmp_path):
    path, out = (
        write_market(tmp_path / "m.toml", dp.example_market("single-knot")),
        tmp_path / "run",
    )
    grid = [path, "--solver", "grid", "--out", out]
    assert cli("optimize", *grid).returncode == 0
    (out / "notes.txt").write_text("mine")
    before = summary(out)
    assert cli("solve", *grid).returncode == 2
    assert summary(out) == before
    assert cli("solve", *grid, "--overwrite").returncode == 0
    assert summary(out)["periods"][0]["weights"] == [0.205]
    assert not (out / "search.csv").exists()
    assert (out / "notes.txt").read_text() == "mine"


def test_help_file_errors_and_the_grid_solver_do_not_load_tensorflow(tmp_path):
    program = """
import contextlib, sys
from deepbsde_pa.cli import main
for line in ["--help", "solve none.toml --out a", "init single-knot",
             "optimize single-knot.toml --solver grid --out b"]:
    with contextlib.suppress(SystemExit):
        main(line.split())
sys.exit("tensorflow" in sys.modules or "keras" in sys.modules)
"""
    assert python("-c", program, cwd=tmp_path).returncode == 0
    assert summary(tmp_path / "b")["solver"] == "grid"


def test_overwrite_spares_a_users_own_market_file(tmp_path):
    cli("init", cwd=tmp_path)
    before = (tmp_path / "market.toml").read_bytes()
    run = cli("solve", "market.toml", "--out", ".", "--overwrite", cwd=tmp_path)
    assert run.returncode == 2
    assert "market.toml would be lost" in run.stderr
    assert (tmp_path / "market.toml").read_bytes() == before


def test_the_accuracy_flag_takes_the_files_place(tmp_path, market):
    flags = [
        write_market(tmp_path / "m.toml", market),
        "--solver",
        "grid",
        "--out",
        tmp_path / "run",
    ]
    assert "accuracy: must be greater than 0" in cli("solve", *flags, "--accuracy", 0).stderr
    assert cli("solve", *flags, "--accuracy", 0.001).returncode == 0
    assert dp.load_result(tmp_path / "run").settings.accuracy == 0.001


def test_ctrl_c_while_the_command_is_being_imported_gives_no_traceback():
    program = """
import sys
class Interrupt:
    def find_spec(self, name, *_):
        if name == "numpy":
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupt())
from deepbsde_pa.cli import main
main(["--help"])
"""
    run = python("-c", program)
    assert (run.returncode, run.stderr) == (130, "interrupted\n")
