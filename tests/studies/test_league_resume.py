"""A resumed league keeps each run that would come out the same, and no other."""

import pytest
from helpers import QUICK
from users_files import load

import deepbsde_pa as dp


@pytest.fixture
def resume(tmp_path):
    def run(*edit, settings=QUICK):
        own = load(tmp_path, *edit)
        entrants = {"solvers": [own.Mine], "problems": [own.problem], "seeds": [0]}
        return dp.league(**entrants, settings=settings, checkpoint=tmp_path / "kept.npz").runs[0]

    return run


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        pytest.param("return 1.00", "return 3.00", 3 / 2 - 1, id="base class"),
        pytest.param("return 1\n", "return 4\n", 4 / 2 - 1, id="helper"),
        pytest.param("return 1.0\n", "return 5.0\n", 5 / 2 - 1, id="net factory"),
        pytest.param("factor *= 1", "factor *= 6", 6 / 2 - 1, id="class attribute"),
        pytest.param("(self):\n        return 2.0", "(self):\n        return 4.0", -0.75, id="y0"),
    ],
)
def test_an_edit_is_run_again(resume, old, new, error):
    assert resume()["y0_error"] == pytest.approx(-0.5)
    assert resume(old, new)["y0_error"] == pytest.approx(error)


def test_a_comment_is_no_edit(resume):
    assert resume() == resume("# As a script", "# As a program")


def test_other_settings_or_another_version_are_run_again(resume, monkeypatch):
    first = resume()
    assert resume(settings=QUICK.replace(accuracy=QUICK.accuracy)) == first
    assert first["falsely_converged"]
    assert not resume(settings=QUICK.replace(accuracy=0.3))["falsely_converged"]
    monkeypatch.setattr("deepbsde_pa.studies.league.__version__", "9.0")
    assert resume()["seconds"] != first["seconds"]
