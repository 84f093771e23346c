"""What a problem's coefficients depend on, read from their graph."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from deepbsde_pa.core.contract import Terms, instruments_of
from deepbsde_pa.core.errors import InputError
from deepbsde_pa.core.problem import FBSDE, State, Tensor, boundary_of, dims_of
from deepbsde_pa.core.time_grid import TimeGrid
from deepbsde_pa.networks.boundary import boundary_costs
from deepbsde_pa.networks.checked import METHOD, RANDOM
from deepbsde_pa.networks.coefficients import Coefficients
from deepbsde_pa.networks.mean_field import STATISTICS
from deepbsde_pa.networks.penalty import Penalty
from deepbsde_pa.networks.scan import row

_PATHS = 64  # Any number would do, but an error about shapes shows it.
_ARGUMENTS = (
    "t",
    "dt",
    "x",
    "y",
    "z",
    "dw",
    "law_x",
    "law_y",
    "law_x",
)  # The last: who is present.


@dataclass(frozen=True)
class Structure:
    reads: dict[str, set[str]]
    """For `drift`, `diffusion`, `driver` and `target`, the members of `State` that it reads."""
    uneven_steps: bool
    """False if the problem hands `s.dt` to NumPy or to an `if`, and so needs a plain number."""
    statistics: frozenset[str] = frozenset()
    """Which of a law's `STATISTICS` it reads. Few particles bias them."""
    alike: tuple[int, ...] = ()
    """For each period, the first whose methods have the same graph, apart from its deadline's."""
    alike_at_the_end: tuple[int, ...] = ()
    """The same, with the deadline's."""
    graphs: tuple[Any, ...] = field(default=(), repr=False)
    """Those of all periods. Two problems with equal ones differ by their `constants` at most."""
    reads_shape: bool = False
    """Whether more of X's law than its means reaches the equations."""
    pair_values: float = 0
    """How many values its methods compute for each pair of agents, as a kernel does."""
    by_value: bool = False
    """Whether it is solved in the value form. A solver sets this."""

    @classmethod
    def of(cls, problem: FBSDE, dtype: str) -> Structure:
        grid = problem.time_grid(2)
        try:
            found = _traced(problem, grid.graded(), dtype)
        except InputError:
            found = _traced(problem, grid, dtype)
        if problem.decoupled and found.forward & {"y", "z", "law_y"}:
            name = type(problem).__name__
            raise InputError(f"{name}.decoupled is true, but its drift or diffusion uses Y or Z")
        return found

    @property
    def forward(self) -> set[str]:
        """What the equation of X reads."""
        return self.reads["drift"] | self.reads["diffusion"]

    @property
    def reads_z(self) -> bool:
        return any("z" in names for names in self.reads.values())

    @property
    def mean_field(self) -> bool:
        return any(names & {"law_x", "law_y"} for names in self.reads.values())


def _traced(problem: FBSDE, grid: TimeGrid, dtype: str) -> Structure:
    f = Coefficients(problem, grid, dtype)
    dx, dy, dw = dims_of(problem)
    shapes = [
        (*d, len(problem.shares), _PATHS) for d in ([dx], [dy], [dy, dw], [dw], [dx], [dy], [])
    ]
    specs = [tf.TensorSpec(shape, dtype) for shape in [(), (), *shapes]]
    reads: dict[str, set[str]] = {}
    statistics, shape = set[str](), list[bool]()
    inside, whole = dict[int, Any](), dict[int, Any]()
    contract = row(f.by_period(Terms((), instruments_of(problem.contracts))), 0)
    contract = tf.nest.map_structure(tf.TensorSpec.from_tensor, contract)

    def inspect(period: int, contract: Penalty, *arguments: Tensor) -> None:
        s = _state(f, period, contract, *arguments)
        found = _running(f, s, arguments[5])
        inside[period] = s.x.graph.as_graph_def()
        for name, outputs in (found | _closing(f, s)).items():
            sources = _ancestors(outputs)
            pairs = zip(_ARGUMENTS, arguments, strict=True)
            reads.setdefault(name, set()).update(key for key, v in pairs if v.op in sources)
            shape.append(s.law_x.particles.op in _ancestors(outputs, s.law_x.population_means.op))

    # Layers are built in their first call, which would set the first period apart.
    for period in (*grid.periods, 0):
        function = tf.function(partial(inspect, period), autograph=False)
        traced = function.get_concrete_function(contract, *specs)
        captured = [tensor.ref() for tensor in traced.captured_inputs]
        inside[period] = inside[period], captured
        whole[period] = traced.graph.as_graph_def(), captured
        for op in traced.graph.get_operations():
            statistics |= {name for name in STATISTICS if f"law_{name}" in op.name}
            methods = re.findall(f"{METHOD}([a-z_]*[a-z])", op.name)
            if methods and re.search("Random|Multinomial|TruncatedNormal", op.type):
                raise f.checked.error(methods[-1], RANDOM)
    # A draw by NumPy or by Python is a constant in a graph, and shows only if it is repeated.
    rng = np.random.default_rng(0)
    normal, y, z, noise, *_ = (tf.constant(rng.standard_normal(shape), dtype) for shape in shapes)
    for period in {0, grid.periods[-1]}:
        times, steps = f.clock(period)
        fields = times[1], steps[1], f.initial_state(normal), y, z, noise
        s = _state(f, period, Penalty.of(None, dtype), *fields)
        _running(f, s, noise), _closing(f, s)
    if problem.cooperative:  # A planner makes its laws from X itself.
        reads["driver"].add("law_x")
    inner, outer = (tuple(map([*own.values()].index, own.values())) for own in (inside, whole))
    graphs = tuple(whole.values())
    reads_shape = any(shape) or bool(problem.cooperative and statistics)
    pairs = _pair_values(traced.graph) / len(problem.shares) ** 2 if statistics or any(shape) else 0
    return Structure(
        reads, bool(grid.nodes), frozenset(statistics), inner, outer, graphs, reads_shape, pairs
    )


def _pair_values(graph: tf.Graph) -> float:
    """The entries of all tensors with two axes of paths, over the pairs of paths."""
    shapes = (tensor.shape for op in graph.get_operations() for tensor in op.outputs)
    known = (shape for shape in shapes if shape.is_fully_defined())
    sizes = (s.num_elements() for s in known if sum(n % _PATHS == 0 for n in s) > 1)
    return sum(sizes) / _PATHS**2


def _state(f: Coefficients, period: int, contract: Penalty, *arguments: Tensor) -> State:
    t, dt, x, y, z, _, *crowd = arguments
    return f.state(t, x, y, z, period, contract, crowd[: 2 + boundary_of(f.problem).has_exits], dt)


def _running(f: Coefficients, s: State, dw: Tensor) -> dict[str, list[Tensor]]:
    """Calls every method that acts between deadlines, and returns those of the equations."""
    f.initial_state(s.x, s.contract), f.record(s)
    found = {"drift": [f.drift(s)], "diffusion": [f.diffusion(s, dw)], "driver": [f.driver(s)]}
    return found | boundary_costs(f, s)


def _closing(f: Coefficients, s: State) -> dict[str, list[Tensor]]:
    """The same for the end of a period."""
    f.costs(s, "terminal")
    return {"target": [f.target(s, tf.zeros(s.y.shape, f.dtype)), f.x_after(s)]}


def _ancestors(outputs: list[Tensor], *avoiding: Any) -> set[Any]:
    """The operations whose values reach these tensors, on a way that is `avoiding` some."""
    seen, waiting = {*avoiding}, [output.op for output in outputs]
    while waiting:
        if (op := waiting.pop()) not in seen and op.type not in ("Shape", "ZerosLike", "OnesLike"):
            seen.add(op)
            waiting += [tensor.op for tensor in op.inputs]
    return seen
