import gc

import pytest
from hypothesis import HealthCheck, settings
from support import toy

import sc_droplasso as sdl

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Else every collection of garbage would walk all the modules and tests.


@pytest.fixture
def adata():
    return toy()


@pytest.fixture(scope="session")
def _fitted():
    adata = toy()
    sdl.tl.fit(adata, "type")
    return adata


@pytest.fixture
def fitted(_fitted):
    return _fitted.copy()


@pytest.fixture
def query():
    return toy(150, seed=1)
