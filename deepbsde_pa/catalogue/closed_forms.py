"""Keeps a game's closed forms to the cases that they were derived for."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from deepbsde_pa.core.problem import Game, preferences_of

GameClass = TypeVar("GameClass", bound=type[Game])


def closed_forms(
    *allowed: Literal["risk aversion", "a planner"],
) -> Callable[[GameClass], GameClass]:
    """Marks a class's `exact…` and `best_…` methods, and says what more they allow for.

    A game with anything else, such as a discount rate, lacks those methods. So it is solved like
    any game whose solution is unknown.
    """

    def mark(cls: GameClass) -> GameClass:
        for name, method in [*vars(cls).items()]:
            if name.startswith(("exact", "best_")):
                setattr(cls, name, _ClosedForm(method, allowed))
        return cls

    return mark


@dataclass
class _ClosedForm:
    method: Callable[..., Any]
    allowed: Collection[str]

    def __get__(self, game: Game | None, owner: type) -> Any:
        if game is None:
            return self.method
        preferences = preferences_of(game)
        has = {
            "a discount rate": preferences.discount_rate,
            "risk aversion": preferences.is_averse,
            "a planner": game.cooperative,
        }
        if others := [name for name, on in has.items() if on and name not in self.allowed]:
            name = f"{owner.__name__}.{self.method.__name__}"
            raise AttributeError(f"{name} does not hold with {others[0]}")
        return self.method.__get__(game)
