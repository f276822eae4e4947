import os
from pathlib import Path

import matplotlib
import pytest

import zibayes as zb

matplotlib.use("Agg")

OUTSIDE = Path(__file__).resolve().parents[2] / "shared" / "data"
NMES_MAIN = "nvisits ~ poor + excellent + chronic + age + female + married + school + income + medicaid"


def pytest_runtest_setup(item):
    if item.get_closest_marker("outside") and not OUTSIDE.is_dir():
        reason = "the published data sets are not in ../shared/data"
        if os.environ.get("ZIBAYES_REQUIRE_OUTSIDE"):
            pytest.fail(reason)
        pytest.skip(reason)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def outside():
    return OUTSIDE


@pytest.fixture(scope="session")
def nmes():
    """The survey with the papers' indicator columns."""
    data = zb.datasets.load("nmes")
    return data.assign(
        **{level: data.health == level for level in ("poor", "average", "excellent")},
        female=data.gender == "female",
        married=data.married == "yes",
        medicaid=data.medicaid == "yes",
    )


@pytest.fixture(scope="session")
def visitors(nmes):
    return nmes.query("2 <= office_visits <= 25")


@pytest.fixture(scope="session")
def nmes_zib(visitors):
    return zb.ZIB(NMES_MAIN, visitors, trials="office_visits", zero="~ poor + female + school + medicaid")


@pytest.fixture(scope="session")
def nmes_posterior(nmes_zib):
    return nmes_zib.sample(seed=1, progressbar=False)
