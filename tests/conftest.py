import os
import shlex
from pathlib import Path

import matplotlib
import pytest

import zibayes as zb
from cases import BY_NAME
from zibayes.cli import main

matplotlib.use("Agg")

OUTSIDE = os.environ.get("ZIBAYES_OUTSIDE_DATA")
NMES_MAIN = "nvisits ~ poor + excellent + chronic + age + female + married + school + income + medicaid"


def pytest_runtest_setup(item):
    if item.get_closest_marker("outside") and not OUTSIDE:
        pytest.skip("ZIBAYES_OUTSIDE_DATA does not name a folder with the published data sets")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def outside():
    return Path(OUTSIDE).expanduser()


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


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, data=BY_NAME["zib"].data):
        data.to_csv("data.csv", index=False)
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
