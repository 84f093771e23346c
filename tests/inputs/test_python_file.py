import json

import pytest
from helpers import QUICK

import deepbsde_pa as dp
from deepbsde_pa.cli import main
from deepbsde_pa.inputs.python_file import load_python

SOURCE = f"""
from pathlib import Path
import deepbsde_pa as dp
from deepbsde_pa.catalogue import Crowd

Path(__file__).with_name("ran").touch()

class Mine(Crowd):
    pass

game = Mine(tax=0.5)
settings = {QUICK.replace(time_steps=3, anneal_steps=20).model_dump()}
optimizer = dp.OptimizerSettings(rounds=1, samples=2, inner_steps=2)
if __name__ == "__main__":
    raise SystemExit
"""


def status(*arguments):
    with pytest.raises(SystemExit) as ending:
        main([*map(str, arguments)])
    return ending.value.code


@pytest.mark.slow
def test_only_naming_the_file_runs_it_and_an_edit_cannot_be_resumed(tmp_path, capsys):
    file, out = tmp_path / "my game.py", tmp_path / "run"
    file.write_text(SOURCE)
    assert status("optimize", f"{file}:game", "--out", out) == 1  # One round does not settle.
    summary = json.loads((out / "summary.json").read_text())
    assert summary["periods"][0]["steps"] == 3
    assert summary["instruments"]["tax"] != 0.5
    (tmp_path / "ran").unlink()
    assert status("report", out) == 0
    assert dp.load_result(out).search.convergence.history["instrument_tax"][0] == 0.5
    assert not (tmp_path / "ran").exists()
    file.write_text(SOURCE.replace("pass", "def dynamics(self, s, a): return 2 * a"))
    assert status("optimize", f"{file}:game", "--out", out, "--resume") == 2
    assert "the problem changed" in capsys.readouterr().err


def test_a_class_is_called(tmp_path):
    (tmp_path / "g.py").write_text(SOURCE)
    assert load_python(f"{tmp_path / 'g.py'}:Mine")[0].instruments["tax"].value == 0


@pytest.mark.parametrize(
    ("source", "name", "cause"),
    [
        (SOURCE, "", "after a colon"),
        (SOURCE, ":gmae", "its problems are: game"),
        (SOURCE, ":settings", "expected a game"),
        ("x = (", ":x", "not valid Python"),
        ("\nx = 1 / 0", ":x", "line 2: ZeroDivisionError"),
        (None, ":x", "cannot be read"),
    ],
    ids=range(6),
)
def test_a_bad_file_gets_one_message(tmp_path, source, name, cause):
    if source:
        (tmp_path / "g.py").write_text(source)
    with pytest.raises(dp.InputError, match=f"g.py: .*{cause}"):
        load_python(f"{tmp_path / 'g.py'}{name}")
