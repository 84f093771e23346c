import os
import resource
import shutil
import signal

import pytest
from helpers import QUICK, checkpointed, cli, one_period, start, wait_until, write_market

import deepbsde_pa as dp
from deepbsde_pa.store.folder import claim

MARKET = one_period(knots=[0.9, 1.1]).replace(
    solver=QUICK.replace(anneal_steps=100), optimizer={"rounds": 6, "tolerance": 1e-9, "samples": 6}
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a search that nothing interrupted."""
    folder = tmp_path_factory.mktemp("finished")
    cli("optimize", write_market(folder / "m.toml", MARKET), "--out", folder / "run")
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


@pytest.mark.slow
def test_a_killed_search_ends_as_an_unbroken_one(finished, tmp_path):
    out = tmp_path / "run"
    command = ["optimize", finished / "m.toml", "--out", out, "--resume"]
    for number, round_, status in [(signal.SIGKILL, 1, -9), (signal.SIGINT, 3, 130)]:
        process = start("-m", "deepbsde_pa", *command)
        wait_until(lambda r=round_: checkpointed(out).get("round", 0) >= r, process)
        os.killpg(process.pid, number)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
        assert (out / "summary.json").exists() == (number == signal.SIGINT)
    assert "an interrupt stopped the search" in dp.load_result(out).failures[-1]
    cli(*command)
    for name in ("summary.json", "search.csv", "samples.csv", "training.csv"):
        assert contents(out)[name] == contents(finished / "run")[name]


def refused(folder, message, *flags, **options):
    before = contents(folder / "run")
    run = cli("optimize", "m.toml", "--out", "run", *flags, cwd=folder, **options)
    assert run.returncode == 2
    assert message in run.stderr.splitlines()[-1]
    assert contents(folder / "run") == before


def test_a_changed_market_or_seed_is_refused(copy):
    refused(copy, "--seed changed", "--resume", "--seed", "1")
    write_market(copy / "m.toml", MARKET.replace(principal={"trade_off": 5}))
    refused(copy, "principal.trade_off changed", "--resume")


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:900] + b"??" + b[902:], lambda b: b""]
)
def test_a_damaged_checkpoint_is_refused(copy, damage):
    path = copy / "run" / "checkpoint.npz"
    path.write_bytes(damage(path.read_bytes()))
    refused(copy, "is damaged", "--resume")


def test_resume_does_not_overwrite_a_run_without_a_checkpoint(copy):
    (copy / "run" / "checkpoint.npz").unlink()
    refused(copy, "is not empty", "--resume")


def test_a_second_process_is_refused(copy):
    with claim(copy / "run", may_exist=True):
        refused(copy, "another process", "--resume")


def test_a_failed_write_leaves_the_earlier_results(copy):
    """A limit on file size fails writes as a full disk does."""
    before = contents(copy / "run")
    write_market(copy / "m.toml", MARKET.with_weights([0.1, 0.1]))
    flags = ["--solver", "grid", "--out", "run", "--overwrite"]
    run = cli(
        "solve",
        "m.toml",
        *flags,
        cwd=copy,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert run.returncode == 2
    assert "cannot write" in run.stderr
    assert "price" in run.stdout
    assert contents(copy / "run") == before


def test_an_unwritable_folder_is_refused_before_any_work(copy):
    run = cli("optimize", "m.toml", "--out", "m.toml/run", cwd=copy)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)
    assert "cannot write to this folder" in run.stderr


def test_arrays_that_hold_objects_are_never_unpickled(copy):
    import numpy as np

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(copy / "sprung"),)

    np.savez(copy / "run" / "paths.npz", **{"paths.x": np.array([Trap()])})
    np.savez(copy / "run" / "checkpoint.npz", header=np.array([Trap()]))
    with pytest.raises(dp.InputError, match="damaged"):
        dp.load_result(copy / "run")
    refused(copy, "is damaged", "--resume")
    assert not (copy / "sprung").exists()


@pytest.mark.slow
def test_a_checkpoint_notices_another_utility(market, tmp_path):
    def search(utility):
        changed = market.replace(principal=market.principal.replace(utility=utility))
        return dp.optimize(changed, solver="grid", optimizer={"rounds": 1}, checkpoint=file)

    file = tmp_path / "checkpoint.npz"
    search(lambda x: x)
    with pytest.raises(dp.InputError, match="the problem changed"):
        search(lambda x: 2 * x)
