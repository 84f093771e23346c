"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deepbsde_pa.api import SOLVERS, unpack
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.settings import OptimizerSettings, SolverSettings
from deepbsde_pa.inputs.market_file import load_market
from deepbsde_pa.inputs.python_file import load_python, names_python
from deepbsde_pa.rec.market import Market

MarketFile = Annotated[Path, Argument(metavar="MARKET.toml", help="The market file.")]
ProblemFile = Annotated[
    Path, Argument(metavar="MARKET.toml", help="A market file, or FILE.py:NAME for your own game.")
]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
Seed = Annotated[int, Option("--seed", min=0, help="Fixes every random draw.")]
Seeds = Annotated[int, Option("--seeds", min=1, max=1000, help="How many seeds, from --seed on.")]
SolverName = Annotated[str, Option("--solver", help=f"One of: {', '.join(SOLVERS)}.")]
Resume = Annotated[bool, Option("--resume", help="Go on from where a run in DIR stopped.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results already there.")]
Accuracy = Annotated[
    float | None,
    Option("--accuracy", help="The relative error to refine towards, in place of the file's."),
]
TimeLimit = Annotated[
    float | None,
    Option(
        "--time-limit", metavar="SECONDS", help="Stop after so long, with the best result so far."
    ),
]


def names(text: str | None) -> list[str] | None:
    """From a comma-separated list, or the word `none`."""
    if text is None:
        return None
    return [name.strip() for name in text.split(",") if name.strip() not in ("", "none")]


def read_market(path: Path, accuracy: float | None, time_limit: float | None = None) -> Market:
    market = load_market(path)
    return market.replace(solver=with_options(market.solver, accuracy, time_limit))


def read_problem(
    path: Path, accuracy: float | None, time_limit: float | None = None
) -> tuple[FBSDE, SolverSettings, OptimizerSettings]:
    """From a market file, or from `FILE.py:NAME`."""
    settings, optimizer, problem = unpack(
        *(load_python(path) if names_python(path) else [load_market(path)])
    )
    return problem, with_options(settings, accuracy, time_limit), optimizer


def with_options(
    settings: SolverSettings, accuracy: float | None, time_limit: float | None
) -> SolverSettings:
    given = {"accuracy": accuracy, "time_limit": time_limit}
    return settings.replace(**{name: value for name, value in given.items() if value is not None})
