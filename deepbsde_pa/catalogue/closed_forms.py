"""Keeps a game's closed forms to the cases that they were derived for."""

from __future__ import annotations

from collections.abc import Callable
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

    def guarded(method: Callable[..., Any]) -> property:
        def bound(game: Game) -> Any:
            preferences = preferences_of(game)
            has = {
                "a discount rate": preferences.discount_rate,
                "risk aversion": preferences.is_averse,
                "a planner": game.cooperative,
            }
            if others := [name for name, on in has.items() if on and name not in allowed]:
                raise AttributeError(
                    f"{type(game).__name__}.{method.__name__} does not hold with {others[0]}"
                )
            return method.__get__(game)

        return property(bound, doc=method.__doc__)

    def mark(cls: GameClass) -> GameClass:
        for name, method in [*vars(cls).items()]:
            if name.startswith(("exact", "best_")):
                setattr(cls, name, guarded(method))
        return cls

    return mark
