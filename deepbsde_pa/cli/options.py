"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from deepbsde_pa.api import SOLVERS

MarketFile = Annotated[Path, Argument(metavar="MARKET.toml", help="The market file.")]
Out = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
Seed = Annotated[int, Option("--seed", min=0, help="Fixes every random draw.")]
SolverName = Annotated[str, Option("--solver", help=f"One of: {', '.join(SOLVERS)}.")]
Resume = Annotated[bool, Option("--resume", help="Go on from where a run in DIR stopped.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results already there.")]
