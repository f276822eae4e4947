import gc
import os
import shlex
from pathlib import Path

import matplotlib
import pytest
from matplotlib.figure import Figure

import cases
import zibayes as zb
from cases import BY_NAME
from zibayes.cli import main

matplotlib.use("Agg")

OUTSIDE = os.environ.get("ZIBAYES_OUTSIDE_DATA")
NMES_MAIN = "nvisits ~ poor + excellent + chronic + age + female + married + school + income + medicaid"


# The libraries and the compiled code are millions of lasting objects, which Python would search for cycles too often.
gc.set_threshold(50_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("outside") and not OUTSIDE:
        pytest.skip("ZIBAYES_OUTSIDE_DATA does not name a folder with the published data sets")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session", autouse=True)
def share_posteriors(tmp_path_factory, worker_id):
    """The workers of one run have their temporary folders side by side."""
    folder = tmp_path_factory.getbasetemp()
    cases.SHARED = folder if worker_id == "master" else folder.parent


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

    def run(line, data=BY_NAME["zib"].data, render=False):
        """Figures are always built. Turning them into pixels would take most of the time, so it is only done if asked."""
        data.to_csv("data.csv", index=False)
        try:
            with monkeypatch.context() as patch:
                if not render:
                    patch.setattr(Figure, "savefig", lambda _, file, **options: file.write(b"not rendered"))
                status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
