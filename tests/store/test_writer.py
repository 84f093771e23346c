"""Whatever fails, and whatever else is in the folder, nothing is lost."""

import os
import shutil
from itertools import count
from pathlib import Path

import matplotlib
import pytest
from helpers import FORMAT_1, cli, start, write_market

import deepbsde_pa as dp
from deepbsde_pa.cli import main
from deepbsde_pa.store import folder as folders
from deepbsde_pa.store.ownership import read_record
from deepbsde_pa.store.writer import Writer, recover

MARKET = dp.example_market("single-knot")


def contents(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.is_file() and p.name[0] != "."}


def write(folder, **files):
    with Writer(folder, "run").replacing() as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


def run(*arguments):
    with pytest.raises(SystemExit) as ending:
        main([*map(str, arguments)])
    return ending.value.code


@pytest.fixture
def grid(tmp_path):
    (out := tmp_path / "out").mkdir()
    return [write_market(tmp_path / "m.toml", MARKET), "--out", out, "--overwrite"]


@pytest.mark.parametrize("name", ["search", "two_periods", "baseline", "compare", "sweep"])
def test_a_folder_without_a_record_is_known_by_its_contents(name):
    ours = {file for files in read_record(FORMAT_1 / name).values() for file in files}
    stored = {*contents(FORMAT_1 / name)} - {"start.toml", "checkpoint.npz"}
    assert stored <= ours
    assert not {"config.json", "samples.csv", "searches.csv", "finite.csv"} & ours - stored


@pytest.mark.parametrize(
    ("command", "name", "status"),
    [
        ("solve --solver grid", "config.json", 0),
        ("solve --solver grid", "samples.csv", 0),
        ("solve --solver grid", "checkpoint.npz", 0),
        ("solve --solver grid", "run.json", 2),
        ("optimize --solver grid", "checkpoint.npz", 2),
        ("optimize --solver grid", "samples.csv", 2),
        ("compare --solvers grid --searches none --seeds 1", "searches.csv", 0),
        ("compare --solvers grid --seeds 1", "searches.csv", 2),
        ("sweep --solver grid", "sweep.csv", 2),
    ],
)
def test_a_users_file_is_left_or_the_run_refused(grid, command, name, status):
    (grid[2] / name).write_text("mine")
    for _ in range(2):
        assert run(*command.split(), *grid) == status
        assert (grid[2] / name).read_text() == "mine"


def test_an_edited_file_is_the_users(tmp_path):
    write(tmp_path, a="1", b="1", c="1")
    for name in "ab":
        (tmp_path / name).write_text("mine")
    with pytest.warns(UserWarning, match="a had been edited"):
        write(tmp_path, a="2")
    assert contents(tmp_path) == {"a": b"2", "a-edited": b"mine", "b": b"mine"}


@pytest.mark.parametrize("killed", [False, True])
def test_a_failure_at_any_move_leaves_a_whole_run(tmp_path, monkeypatch, killed):
    old, new, move = {"a": b"1", "b": b"1"}, {"a": b"2", "c": b"2"}, Path.replace
    for failing in range(1, 6):
        (out := tmp_path / str(failing)).mkdir()
        write(out, a="1", b="1")
        moves = count()

        def replace(path, target, failing=failing, moves=moves, out=out):
            if next(moves) == failing:
                if killed:
                    shutil.copytree(out, out.with_suffix(".killed"))
                raise PermissionError(13, "in use", str(path))
            return move(path, target)

        with monkeypatch.context() as patch, pytest.raises(dp.InputError, match="new run is in"):
            patch.setattr(Path, "replace", replace)
            write(out, a="2", c="2")
        assert (contents(out), contents(out / "new-run")) == (old, new)
        if killed:
            recover(out := out.with_suffix(".killed"))
            assert contents(out) in (old, new)
            assert {*read_record(out)["run"]} == {*contents(out)}


def test_a_sweep_that_never_starts_keeps_the_old_checkpoint(grid):
    shutil.copytree(FORMAT_1 / "sweep", grid[2], dirs_exist_ok=True)
    assert run("sweep", *grid, "--scheduler", "no-such-protocol://") == 2
    assert contents(grid[2]) == contents(FORMAT_1 / "sweep")


def test_a_search_keeps_the_checkpoint_of_a_sweep(grid):
    shutil.copytree(FORMAT_1 / "sweep", grid[2], dirs_exist_ok=True)
    assert run("optimize", "--solver", "grid", *grid) == 0
    kept = contents(grid[2])["checkpoint-sweep.npz"]
    assert kept == contents(FORMAT_1 / "sweep")["checkpoint.npz"]


def test_a_run_is_saved_before_it_is_drawn(tmp_path, monkeypatch):
    result = dp.solve(MARKET, solver="grid")
    with matplotlib.rc_context({"text.usetex": True, "font.family": "DejaVu Serif"}):
        assert (result.save(tmp_path / "tex") / "overview.png").exists()
        assert result.plot().axes[0].xaxis.label.get_fontname() == "DejaVu Serif"
    monkeypatch.setattr("deepbsde_pa.reports.plots.overview.overview", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="figures were not written"):
        assert dp.load_result(result.save(tmp_path / "run")).summary() == result.summary()


def test_closed_pipes_and_a_missing_backend_lose_nothing(grid):
    variables = os.environ | {"MPLBACKEND": "module://not_installed"}
    process = start("-m", "deepbsde_pa", "solve", "--solver", "grid", *grid, env=variables)
    process.stdout.close(), process.stderr.close()
    assert process.wait() == 0
    assert cli("report", grid[2]).returncode == 0


def test_a_read_only_run_is_still_shown(monkeypatch, capsys):
    def refuse(*_):
        raise PermissionError(13, "Read-only file system")

    monkeypatch.setattr(folders.FileLock, "acquire", refuse)
    assert run("report", FORMAT_1 / "search") == 0
    printed = capsys.readouterr()
    assert "price" in printed.out
    assert "not redrawn" in printed.err
