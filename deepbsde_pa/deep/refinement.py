"""Which resolution comes next. These rules see errors and sizes alone, and train nothing."""

from __future__ import annotations

from typing import Literal, NamedTuple

from deepbsde_pa.deep.resolution import Resolution

Part = Literal["free_steps", "training", "particles"]
CLEARLY = 3.0


class Shares(NamedTuple):
    """The relative errors of a solution."""

    total: float
    free_steps: float
    training: float
    particles: float = 0.0
    least: float = 0.0
    """What the residuals' size leaves of training's error, however long it goes on."""
    surely_steps: float = 0.0
    """The part of `free_steps` that training's noise in the same figure cannot explain."""


class Refinement(NamedTuple):
    """A further solution, meant to halve one `part` of the error."""

    part: Part
    resolution: Resolution
    effort: int = 0
    """How often training's error has been refined."""

    @property
    def rounds(self) -> int:
        """Its length, in rounds."""
        return 2 ** ((self.effort + 1) // 2)


class Room(NamedTuple):
    """What a refinement may change."""

    free: tuple[bool, ...]
    """The periods whose steps it may choose."""
    widths: tuple[int, ...]
    """Those of the settings, by half of which the nets grow."""
    has_scenarios: bool


def next_refinement(
    last: Refinement, errors: Shares, accuracy: float, left: int, room: Room
) -> Refinement | None:
    """Halves the largest part; None if `accuracy` is met, or `left` halvings cannot meet it."""
    if errors.total <= accuracy or errors.training > accuracy * 2**left or not left:
        return None
    now, effort = last.resolution, last.effort
    factor = 4 if errors.free_steps > CLEARLY * accuracy else 2  # Or it would take two.
    finer = Refinement("free_steps", now.with_steps(factor, room.free), effort)
    if errors.least > accuracy:  # Only steps that are too coarse can be why, and be mended.
        return finer if errors.free_steps > accuracy else None
    if errors.particles > max(errors.free_steps, errors.training):
        return Refinement("particles", now.with_paths(2), effort)
    # A change between two grids holds training's noise too, which more steps do not lessen.
    margin = CLEARLY if errors.training > accuracy / 2 else 1
    at_its_least = errors.training <= errors.least and any(room.free)
    if (
        errors.free_steps > margin * errors.training
        or errors.surely_steps > accuracy
        or at_its_least
    ):
        return finer
    if effort % 2:  # Twice the training, and twice the paths with wider nets, take turns.
        more = (
            now._replace(scenarios=2 * now.scenarios) if room.has_scenarios else now.with_paths(2)
        )
        now = more.wider(room.widths)
    return Refinement("training", now, effort + 1)


def coarse_resolution(base: Resolution, free: tuple[bool, ...], share: float = 0.5) -> Resolution:
    """Where a fit begins: half the paths, and a share of the free steps, or else half of all."""
    half = base.with_paths(0.5)
    return half.with_steps(share, free) if any(free) else half.with_steps(0.5, (True,) * len(free))


def fine_resolution(coarse: Resolution, base: Resolution, free: tuple[bool, ...]) -> Resolution:
    """What `coarse` is first compared with: twice the free steps, or else all the fixed ones."""
    if any(free):
        return coarse.with_steps(2, free)
    if coarse.steps != base.steps:
        return coarse._replace(steps=base.steps)
    return coarse.with_steps(2, (True,) * len(free))


def full_resolution(fine: Resolution, base: Resolution) -> Resolution:
    """The steps of `fine`, with all the paths of `base`, and wider nets."""
    return fine._replace(paths=base.paths).wider(base.hidden)
