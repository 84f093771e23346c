"""The command `baseline`, for the equations of Han, Jentzen and E."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from deepbsde_pa import api, han
from deepbsde_pa.cli.options import Out, Overwrite, Seed, read_problem
from deepbsde_pa.cli.runs import run
from deepbsde_pa.cli.terminal import say
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE
from deepbsde_pa.core.progress import Progress
from deepbsde_pa.core.settings import SolverSettings
from deepbsde_pa.core.validated import plain_key
from deepbsde_pa.han.constants import CONSTANTS
from deepbsde_pa.han.run import HISTORY_COLUMNS
from deepbsde_pa.inputs.python_file import names_python
from deepbsde_pa.reports.tables import write_csv
from deepbsde_pa.result import Result
from deepbsde_pa.runtime import configure_tensorflow
from deepbsde_pa.store.folder import claim
from deepbsde_pa.store.run_folder import BASELINE_FILES, refuse_clashes, write_json
from deepbsde_pa.workers import cores

_SOURCE = f"A file, FILE.py:NAME for your own equation, or one of: {', '.join(CONSTANTS)}."


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: expected KEY=VALUE")
    try:
        return plain_key(key), json.loads(value)
    except json.JSONDecodeError:
        return plain_key(key), value.strip()


def baseline(
    source: Annotated[str, Argument(metavar="CONFIG.json", help=_SOURCE)],
    out: Out,
    tuned: Annotated[bool, Option("--tuned", help="Use our nets and training settings.")] = False,
    dim: Annotated[int | None, Option(help="Another dimension.")] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key or a constant.")
    ] = None,
    solver: Annotated[
        str | None, Option(help="In place of the original recipe: deep, dbdp, splitting, fbsnn, …")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Solve a Han-Jentzen-E equation, from a DeepBSDE configuration file or by name."""
    given = dict(map(_assignment, changes or [])) | ({} if dim is None else {"dim": dim})
    api.check_solver_name(solver or "deep")
    config: han.Config | FBSDE
    settings: SolverSettings | bool = tuned
    if names_python(source):
        if "dim" in given:
            raise InputError("dim: your file sets the dimension of its equation")
        config, own, _ = read_problem(Path(source), None)
        settings, solver = own.replace(**given), solver or "deep"
    else:
        is_file = Path(source).suffix or Path(source).is_file()
        config = han.load_config(source) if is_file else han.preset(source, dim)
        if solver and not (tuned and solver == "deep"):
            ours = {key: given.pop(key) for key in [*given] if key in SolverSettings.model_fields}
            if idle := sorted(given.keys() & type(config.net_config).model_fields.keys()):
                raise InputError(f"--set {idle[0]}: {solver} takes solver settings, not net_config")
            settings = SolverSettings(**ours)
        config = config.changed(**given)
    if not tuned and not solver and "tensorflow" not in sys.modules:
        configure_tensorflow(threads=min(cores(), 4))  # The original's nets are wide enough.
    history: list[Any] = []
    verbose = not isinstance(config, han.Config) or config.net_config.verbose

    def compute(progress: Progress) -> Result:
        def watch(stage: str, done: int, total: int, note: str) -> None:
            if stage == "history":
                say(note)
            elif verbose and sys.stderr.isatty():
                progress(stage, done, total, note)

        kind = api.solver_class(solver or "deep")
        outcome = han.run_baseline(
            config, tuned=settings, seed=seed, progress=watch, solver=kind if solver else None
        )
        history.extend(outcome.history)
        return outcome.result

    def write_own_files(folder: Path) -> None:
        if isinstance(config, han.Config):
            write_json(folder / "config.json", config.model_dump())
        write_csv(folder / "training_history.csv", HISTORY_COLUMNS, history)

    with claim(out, may_exist=overwrite):
        refuse_clashes(out, None if isinstance(config, han.Config) else config, BASELINE_FILES)
        run(out, solver or ("deep" if tuned else "classic"), compute, write_own_files)
