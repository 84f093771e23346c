"""Problems with known solutions: examples of how to state a problem, and tests for a solver."""

from deepbsde_pa.catalogue.asymmetric import Basket, RotatedQuadratic
from deepbsde_pa.catalogue.boundaries import Default, Producers, Storage
from deepbsde_pa.catalogue.by_costs import Certificates, Crowd
from deepbsde_pa.catalogue.common_noise import CommonSystemicRisk, QuadraticWeather, SquaredMean
from deepbsde_pa.catalogue.hard import (
    AmericanPut,
    Arctan,
    Barenblatt,
    Cosine,
    GuardedLog,
    HardCase,
    Oscillating,
    Separation,
    Threshold,
    Tracking,
    hard_cases,
)
from deepbsde_pa.catalogue.linear_quadratic import LinearQuadratic, random_game
from deepbsde_pa.catalogue.mean_field import (
    Linear,
    PriceImpact,
    QuadraticMarket,
    SystemicRisk,
    TeamEffort,
    WholeLaw,
    benchmarks,
    errors,
)
from deepbsde_pa.catalogue.models import model_cases
from deepbsde_pa.catalogue.moral_hazard import Bonus, RelativePerformance, Team, TwoTypes
from deepbsde_pa.catalogue.rough import Prize, Targets
from deepbsde_pa.catalogue.volatility import ExponentialMerton, Investors, Merton, NoisyEffort

__all__ = [
    "AmericanPut",
    "Arctan",
    "Barenblatt",
    "Basket",
    "Bonus",
    "Certificates",
    "CommonSystemicRisk",
    "Cosine",
    "Crowd",
    "Default",
    "ExponentialMerton",
    "GuardedLog",
    "HardCase",
    "Investors",
    "Linear",
    "LinearQuadratic",
    "Merton",
    "NoisyEffort",
    "Oscillating",
    "PriceImpact",
    "Prize",
    "Producers",
    "QuadraticMarket",
    "QuadraticWeather",
    "RelativePerformance",
    "RotatedQuadratic",
    "Separation",
    "SquaredMean",
    "Storage",
    "SystemicRisk",
    "Targets",
    "Team",
    "TeamEffort",
    "Threshold",
    "Tracking",
    "TwoTypes",
    "WholeLaw",
    "benchmarks",
    "errors",
    "hard_cases",
    "model_cases",
    "random_game",
]
