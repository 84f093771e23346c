"""`LSMCSolver` lives in `baselines/lsmc.py`. Programs may import it from here too."""

from deepbsde_pa.baselines.lsmc import LSMCSolver

__all__ = ["LSMCSolver"]
