"""Opens the models of earlier formats. `store/migrate.py` does so for all that needs no Keras."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np

from deepbsde_pa.core.problem import Tensor
from deepbsde_pa.networks import feedback_nets


class _Stored(keras.layers.Layer):
    """Holds whatever arrays a file has at its place. Keras finds that by its class's name."""

    def load_own_variables(self, store: Any) -> None:
        self.__dict__["arrays"] = [np.array(store[str(i)]) for i in range(len(store.keys()))]


class Curves(_Stored):
    pass


class FeedbackNets(_Stored):
    """Of one period."""

    def __init__(self, zooms: bool) -> None:
        super().__init__()
        self.dense, self.direct, self.layers = _Stored(), _Stored(), [Curves(), Curves()]
        self.layers += [Curves()] * zooms

    def named(self, steps: int) -> dict[str, np.ndarray]:
        found = {
            f"{'bias' if i % 2 else 'kernel'}_{i // 2}": v for i, v in enumerate(self.dense.arrays)
        }
        found["linear"], found["linear_bias"] = self.direct.arrays
        curves = zip(("quadratic", "trend", "log_zoom"), self.layers, strict=False)
        found |= {name: layer.arrays[0] for name, layer in curves}
        found["offsets"], _, found["centre"], *units, found["importance"], found["sharpness"] = (
            self.arrays
        )
        found["offsets"] -= (found["importance"] * found["offsets"]).sum(axis=0)  # As it used them.
        for name, unit in zip(("spread", "y_size", "y_spread"), units, strict=True):
            found[name] = np.repeat(unit[None], steps, axis=0)
        return {"log_zoom": np.zeros((len(found["trend"]), *units[0].shape))} | found


@keras.saving.register_keras_serializable("deepbsde_pa")
class FeedbackBSDE(keras.Model):
    """The feedback scheme's nets in format 2, where each period had variables of its own."""

    def __init__(self, reads_y: bool, zooms: bool = False, **layout: Any) -> None:
        super().__init__(dtype=layout["dtype"])
        self.__dict__["layout"] = layout
        self.periods, self.built = [FeedbackNets(zooms) for _ in layout["steps"]], True

    def migrated(self) -> feedback_nets.FeedbackNets:
        nets = feedback_nets.FeedbackNets(**self.layout)
        periods = [own.named(n) for own, n in zip(self.periods, nets.steps, strict=True)]
        nets.write({name: np.concatenate([own[name] for own in periods]) for name in periods[0]})
        return nets

    def call(self, inputs: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        return self.migrated()(inputs)

    def save(self, *args: Any, **options: Any) -> None:
        self.migrated().save(*args, **options)
