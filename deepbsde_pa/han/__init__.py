"""The Han–Jentzen–E equations, and the configuration files of the original DeepBSDE project."""

from deepbsde_pa.han.config import Config, load_config, preset
from deepbsde_pa.han.run import run_baseline

__all__ = ["Config", "load_config", "preset", "run_baseline"]
