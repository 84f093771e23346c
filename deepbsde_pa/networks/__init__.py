"""Keras layers and models. Importing this package registers them for `.keras` files."""

from deepbsde_pa.networks import classic, feedback_nets, migrate, value  # noqa: F401
from deepbsde_pa.networks.mean_field import ClearingPrice, EmpiricalLaw, Law
from deepbsde_pa.networks.shooting_nets import DeepBSDE
from deepbsde_pa.networks.surrogate import Surrogate

__all__ = ["ClearingPrice", "DeepBSDE", "EmpiricalLaw", "Law", "Surrogate"]
