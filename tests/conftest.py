import gc

import pytest
from hypothesis import settings

import deepbsde_pa as dp

dp.configure_tensorflow()
gc.set_threshold(200_000, 20, 100)  # TensorFlow makes a million lasting objects.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def market():
    return dp.example_market("ten-knots")


@pytest.fixture(scope="session")
def solved(market):
    """The paper's ten-knot market, solved with the default settings."""
    return dp.solve(market)


@pytest.fixture
def record_property(record_property):
    """Parallel workers can report only plain values, and NumPy's are not."""
    return lambda name, value: record_property(name, str(value))
