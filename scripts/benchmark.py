"""Speed. Each command times one thing at a time and prints a table; quote ratios from one run."""

import json
import shlex
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from processes import OURS, ROOT, Row, checked_out, whole_process
from searches import with_knots

import deepbsde_pa as dp
from deepbsde_pa import api, han
from deepbsde_pa.core.limits import memory_estimate
from deepbsde_pa.reports.tables import markdown
from deepbsde_pa.store.market_text import market_text

app = typer.Typer(add_completion=False, help=__doc__)
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_bytes())
SHOOTING = dp.SolverSettings(scheme="shooting", estimate_errors=False)


def run_market(task: str, market: dp.Market, *flags: str) -> tuple[Row, dp.Result]:
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "m.toml").write_text(market_text(market), encoding="utf-8")
        cost, _ = whole_process([*OURS, task, "m.toml", "--out", "run", *flags], Path(name))
        return cost, dp.load_result(Path(name) / "run")


def against(name: str, result: dp.Result) -> str:
    wanted, found = REFERENCE[name], result.summary()
    percentiles = max(
        abs(ours["terminal_percentiles"][level] - value)
        for ours, theirs in zip(found["populations"], wanted["populations"], strict=True)
        for level, value in theirs["terminal_percentiles"].items()
    )
    return (
        f"price {result.prices[0] / wanted['price'] - 1:+.2%}, "
        f"loss {found['principal_loss'] - wanted['principal_loss']:+.0e}, "
        f"phi0 {found['phi0'] - wanted['phi0']:+.0e}, percentiles {percentiles:.4f}"
    )


@app.command()
def headline(seeds: int = 3) -> None:
    """The paper's markets from the command line, with their errors."""
    ten, one = dp.example_market("ten-knots"), dp.example_market("single-knot")
    cases: dict[str, Any] = {
        "solve, ten knots": (ten, lambda r: against("ten_knots_published_weights", r)),
        "solve, one knot of weight 1": (
            one.with_weights([1]),
            lambda r: against("single_knot_steep", r),
        ),
        "optimize, one knot from 0.05": (
            one.with_weights([0.05]),
            lambda r: f"w {r.weights[0]:.4f}",
        ),
        "optimize, one knot from 0.4": (one.with_weights([0.4]), lambda r: f"w {r.weights[0]:.4f}"),
        "optimize, ten knots": (
            ten.with_weights(None),
            lambda r: f"true loss {r.diagnostics['grid_principal_loss']:.5f}",
        ),
    }
    rows = []
    for name, (market, judge) in cases.items():
        for seed in range(seeds):
            cost, result = run_market(name.split(",")[0], market, "--seed", str(seed))
            rows.append({"run": name, "seed": seed, **cost, "accuracy": judge(result)})
    print(markdown(rows, ".3g"))


@app.command()
def revision(name: str, repeats: int = 2, only: str = "") -> None:
    """Whole processes of this checkout against those of a git revision, taking turns.

    The quickest turn counts. --only picks the commands that hold a text.
    """
    work = [
        "deepbsde_pa --help",
        "deepbsde_pa solve ten-knots.toml --solver grid",
        "deepbsde_pa solve ten-knots.toml",
        "deepbsde_pa solve single-knot.toml",
        "deepbsde_pa solve two-periods.toml",
        "deepbsde_pa optimize ten-knots.toml",
        "deepbsde_pa optimize single-knot.toml",
        "deepbsde_pa optimize two-periods.toml",
        "deepbsde_pa baseline HJBLQ --tuned",
        "paper",
    ]
    rows = []

    def cost(line: str, source: Path) -> Row:
        examples = source / "deepbsde_pa" / "examples"
        words = [str(examples / w) if w.endswith(".toml") else w for w in line.split()]
        command = [sys.executable, "-m", *words, *["--out", "run"] * ("--help" not in words)]
        with tempfile.TemporaryDirectory() as scratch:
            variables = {"PYTHONPATH": str(source), "DEEPBSDE_PA_CACHE": "off"}  # Of 0.2.
            return whole_process(command, Path(scratch), **variables)[0]

    with checked_out(name) as old:
        for line in (line for line in work if only in line):
            turns = [(cost(line, old), cost(line, ROOT)) for _ in range(repeats)]
            seconds = np.array([[one["seconds"] for one in turn] for turn in turns])
            then, now = seconds.min(axis=0)
            row = {"command": line.removeprefix("deepbsde_pa "), name: then}
            rows.append(row | {"now": now, "speed-up": then / now, "GiB": turns[0][1]["GiB"]})
            print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(rows, ".3g"))


def large_markets() -> dict[str, dp.Market]:
    one, six = dp.example_market("single-knot"), dp.example_market("six-years")
    calm = [firm.replace(common_volatility=0) for firm in six.populations]
    factors = np.random.default_rng(0).uniform(0.7, 1.4, (20, 2))
    firms = [
        firm.replace(
            share=0.05, name="", rental_cost=a * firm.rental_cost, volatility=b * firm.volatility
        )
        for firm, (a, b) in zip(one.populations * 10, factors, strict=True)
    ]
    return {
        "one knot": one,
        "six years with weather, accuracy 0.01": six.replace(solver={"accuracy": 0.01}),
        "six years without weather": six.replace(populations=calm),
        "ten periods": one.replace(periods=dp.example_market("two-periods").periods[:1] * 10),
        "twenty populations": one.replace(populations=firms),
        "520 time steps": one.replace(solver={"time_steps": 520}),
    }


@app.command()
def large(unit: str = "HEAD", only: str = "", keep: Path | None = None) -> None:
    """Large solves, in units of the one-knot market's by a git revision, with their memory.

    --only picks the rows that hold a text. --keep names a folder for their runs.
    """
    rows, square = [], "from deepbsde_pa.catalogue import SquaredMean as game\n"
    with tempfile.TemporaryDirectory() as name, checked_out(unit) as old:
        folder, example = keep or Path(name), old / "deepbsde_pa" / "examples" / "single-knot.toml"
        variables = {"PYTHONPATH": str(old), "DEEPBSDE_PA_CACHE": "off"}  # Of 0.2.
        command = [*OURS, "solve", str(example), "--out", "unit"]
        seconds = whole_process(command, Path(name), **variables)[0]["seconds"]
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "square.py").write_text(square, encoding="utf-8")
        for index, (work, market) in enumerate(
            {**large_markets(), "a conditional mean": None}.items()
        ):
            if only not in work:
                continue
            if market:
                (folder / "m.toml").write_text(market_text(market), encoding="utf-8")
            command = [
                *OURS,
                "solve",
                "m.toml" if market else "square.py:game",
                "--out",
                str(index),
            ]
            cost = whole_process(command, folder)[0]
            result = dp.load_result(folder / str(index))
            steps = result.settings.replace(time_steps=max(result.paths.grid.steps))
            foreseen = memory_estimate(market.game(), steps) / 2**30 if market else np.nan
            row = {"solve": work, "status": result.status, "seconds": cost["seconds"]}
            rows.append(
                row | {"units": cost["seconds"] / seconds, "GiB": cost["GiB"], "estimate": foreseen}
            )
            print(rows[-1], result.training.message, file=sys.stderr, flush=True)
    print(markdown(rows, ".3g"), f"The unit is {seconds:.1f} s.", sep="\n\n")


@app.command()
def variants() -> None:
    """The ten-knot market: as it is, written by its costs, and with half its variance in common."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for example in ("ten-knots", "weather"):
            (Path(name) / f"{example}.toml").write_text(market_text(dp.example_market(example)))
        (Path(name) / "costs.py").write_text(
            "import deepbsde_pa as dp\nfrom deepbsde_pa.catalogue import Certificates\n"
            "game = Certificates(dp.example_market())\n"
        )
        for source in ("ten-knots.toml", "costs.py:game", "weather.toml"):
            command = [*OURS, "solve", source, "--out", "run", "--overwrite"]
            rows.append({"solve": source, **whole_process(command, Path(name))[0]})
    print(markdown([row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows], ".3g"))


class Trainer:
    """A shooting solver from a cold start until it can step, with the seconds that this took."""

    def __init__(self, market: dp.Market, solver: str, **settings: Any) -> None:
        from deepbsde_pa.solvers.deep.shooting import ShootingTrainer  # Imports are not timed.

        kind = ShootingTrainer if solver == "deep" else api.solver_class(solver)
        started = time.perf_counter()
        trainer: Any = dp.make_solver(market, kind, dp.SolverSettings(**settings))
        trainer.prepare(trainer.contracts)
        self._steps = partial(trainer.descend, trainer.batches(np.random.default_rng(0)))
        list(self._steps(np.full(1, 0.1)))
        self.start_up = time.perf_counter() - started

    def step_ms(self) -> float:
        """The mean over forty steps, noise included."""
        started = time.perf_counter()
        list(self._steps(np.full(40, 0.1)))
        return 1e3 * (time.perf_counter() - started) / 40


def _stays_within(curve: list[Row], error: float) -> float:
    """The seconds from which a curve does."""
    last = max((i for i, row in enumerate(curve) if row["error"] > error), default=-1)
    return curve[last + 1]["seconds"] if last + 1 < len(curve) else np.inf


@app.command()
def literal(seeds: int = 3) -> None:
    """Against the literal solver: a training step, and a cold start to a price within 0.4%."""
    dp.configure_tensorflow()
    market, names = dp.example_market(), ("deep", "literal")
    ours, theirs = (Trainer(market, name) for name in names)
    same = Trainer(market, "deep", architecture="per_step", full_gradient=True)
    step = np.median([[t.step_ms() for t in (same, ours, theirs)] for _ in range(15)], axis=0)
    pairs: dict[str, Any] = {
        "step, same nets and gradient, ms": step[[0, 2]],
        "step, our defaults, ms": step[1:],
        "until the first step, s": (ours.start_up, theirs.start_up),
    }
    for seed in range(seeds):
        curves = dp.compare(
            market, solvers=names, searches=[], seeds=[seed], settings=SHOOTING
        ).curves
        pairs[f"cold start to 0.4%, seed {seed}, s"] = [
            _stays_within([row for row in curves if row["solver"] == name], 0.004) for name in names
        ]
    rows = [{"work": k, "ours": a, "literal": b, "ratio": b / a} for k, (a, b) in pairs.items()]
    print(markdown(rows, ".3g"))


@app.command()
def architectures(seeds: int = 3) -> None:
    """A net for each step against one time-conditioned net."""
    dp.configure_tensorflow()
    rows = []
    for architecture in ("per_step", "time_conditioned"):
        found = []
        for seed in range(seeds):
            started, settings = time.perf_counter(), SHOOTING.replace(architecture=architecture)
            result = dp.solve(dp.example_market(), settings=settings, seed=seed)
            figures = [result.diagnostics[key] for key in ("terminal_loss", "exploitability")]
            found.append(
                [time.perf_counter() - started, result.training.history["step"][-1], *figures]
            )
        names = ("seconds", "steps", "terminal_loss", "exploitability")
        rows.append(
            {"architecture": architecture} | dict(zip(names, np.mean(found, axis=0), strict=True))
        )
    print(markdown(rows, ".3g"))


@app.command(hidden=True)
def one_size(paths: int, steps: int, populations: int, knots: int) -> None:
    dp.configure_tensorflow()
    market = with_knots(knots)
    firms = [market.populations[k % 2].replace(share=1 / populations) for k in range(populations)]
    trainer = Trainer(market.replace(populations=firms), "deep", paths=paths, time_steps=steps)
    step = np.median([trainer.step_ms() for _ in range(7)])
    print(json.dumps({"compile_s": trainer.start_up, "step_ms": step}))


@app.command()
def scaling() -> None:
    """Ten times the paths, time steps, populations and knots, each in a process of its own."""
    usual, rows = {"paths": 256, "steps": 52, "populations": 2, "knots": 10}, []
    for sizes in [usual, *(usual | {name: 10 * size} for name, size in usual.items())]:
        command = [sys.executable, str(Path(__file__).resolve()), "one-size"]
        cost, printed = whole_process([*command, *map(str, sizes.values())], Path.cwd())
        rows.append(sizes | json.loads(printed) | {"GiB": cost["GiB"]})
    print(markdown(rows, ".3g"))


@app.command()
def sweep(cases: int = 12) -> None:
    """Two workers against one."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "m.toml").write_text(market_text(dp.example_market()), encoding="utf-8")
        for workers in ("1", "2"):
            flags = ["--vary", f"population.volatility=0.1:0.2:{cases}", "--workers", workers]
            cost, _ = whole_process(
                [*OURS, "sweep", "m.toml", "--out", workers, *flags], Path(name)
            )
            rows.append({"workers": workers, **cost})
    print(
        markdown([row | {"speed-up": rows[0]["seconds"] / row["seconds"]} for row in rows], ".3g")
    )


def _phases(history: Path, seconds: float) -> Row:
    """Where a `baseline` process spent its time. The rest is mostly importing TensorFlow."""
    steps, elapsed = np.loadtxt(history, delimiter=",", skiprows=1, usecols=(0, 3), unpack=True)
    training = steps[-1] * (elapsed[-1] - elapsed[1]) / (steps[-1] - steps[1])
    return {"compiling": elapsed[-1] - training, "steps": training, "rest": seconds - elapsed[-1]}


@app.command()
def peer(
    command: Annotated[
        str | None, typer.Argument(help="The peer's command; {config} stands for a JSON file.")
    ] = None,
    equations: str = "HJBLQ,AllenCahn,PricingDiffRate",
) -> None:
    """The Han-Jentzen-E equations, as whole processes, against another program."""
    rows = []
    for index, equation in enumerate(equations.split(",")):
        with tempfile.TemporaryDirectory() as name:
            folder, tables = Path(name), han.preset(equation).model_dump()
            del tables["eqn_config"]["constants"]
            net = tables["net_config"]
            if not net["lr_boundaries"]:  # Keras's schedule needs a boundary.
                net |= {"lr_values": net["lr_values"] * 2, "lr_boundaries": [1]}
            (config := folder / "config.json").write_text(json.dumps(tables))
            theirs = np.nan
            if command:
                words = [word.replace("{config}", str(config)) for word in shlex.split(command)]
                cost, _ = whole_process(words, folder)
                theirs = cost["seconds"] if cost["ok"] else np.nan
            for flags in (["--tuned"], [])[: 1 if index else 2]:
                ours = [*OURS, "baseline", str(config), "--out", "run", "--overwrite", *flags]
                cost, _ = whole_process(ours, folder)
                row = {"equation": equation, "tuned": bool(flags), **cost, "peer": theirs}
                y0 = dp.load_result(folder / "run").y0.item()
                row |= {"ratio": theirs / cost["seconds"], "y0": y0}
                rows.append(row | _phases(folder / "run" / "training_history.csv", cost["seconds"]))
    print(markdown(rows, ".4g"))


if __name__ == "__main__":
    app()
