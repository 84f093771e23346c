import subprocess
import sys

import pytest

import deepbsde_pa as dp
from deepbsde_pa.cli import painter


@pytest.mark.parametrize("program", [sys.executable, "false", "no such program"])
def test_the_overview_is_the_same_whichever_process_draws_it(market, monkeypatch, program):
    result, started, drawn_here = dp.solve(market, solver="grid"), [], []
    wanted, popen = painter.overview_png(result), subprocess.Popen

    def start(command, **options):
        started.append(popen([program, *command[1:]], **options))
        return started[-1]

    monkeypatch.setattr(painter, "cores", lambda: 2)
    monkeypatch.delitem(sys.modules, "seaborn")
    monkeypatch.setattr(subprocess, "Popen", start)
    monkeypatch.setattr(painter, "overview_png", lambda _: drawn_here.append(1) or wanted)
    with painter.painter() as paint:
        assert paint(result) == wanted
    assert bool(drawn_here) == (program != sys.executable)
    assert all(process.returncode is not None for process in started)
