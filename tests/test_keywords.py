"""Keywords that users of other libraries type."""

import inspect
import pickle
import pydoc

import pytest

import zibayes as zb
from cases import BY_NAME
from helpers import refused
from zibayes.models.model import MODELS

ZIP = BY_NAME["zip"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ZIP.model().sample(random_seed=1),
            r"^sample\(\) has no keyword 'random_seed'. Use seed=\.$",
        ),
        (lambda: ZIP.model().sample(iter=2000), "Use draws=, which does not count the warm-up"),
        (lambda: ZIP.model().sample(warmup=500), "Use tune="),
        (lambda: ZIP.model().sample(chain=2), r"Did you mean chains=\? It takes draws, chains"),
        (lambda: ZIP.model().mle(random_seed=1), r"'random_seed'. It takes integration\.$"),
        (lambda: ZIP.model().robust(weights="w"), "Use sampling_weights="),
        (
            lambda: zb.ZIP("y ~ x", ZIP.data, ziformula="~ z"),
            r"^ZIP\(\) has no keyword 'ziformula'. Use zero=",
        ),
        (lambda: zb.ZINB("y ~ x", ZIP.data, dispformula="~ z"), "Use precision="),
        (lambda: ZIP.mle.predict(re_formula=None), "Use groups="),
        (lambda: ZIP.mle.simulate(random_state=1), "Use seed="),
        (lambda: zb.read_table("data.csv", sep=";"), "Use separator="),
        (lambda: zb.table(ZIP.mle, conf_level=0.9), "Use level="),
    ],
)
def test_the_error_gives_our_spelling(call, message):
    with refused(message):
        call()


def test_signatures_help_and_pickling_are_unchanged():
    assert list(inspect.signature(zb.ZIP).parameters)[:2] == ["formula", "data"]
    assert "target_accept: " in pydoc.render_doc(zb.ZIP.sample)
    assert pickle.loads(pickle.dumps(zb.table)) is zb.table


def test_every_public_call_checks_its_keywords():
    public = [getattr(zb, name) for name in zb.__all__]
    calls = [*MODELS.values(), zb.datasets.load, *filter(inspect.isfunction, public)]
    for result in (ZIP.model(), ZIP.mle, ZIP.posterior, ZIP.mle.band("x", seed=1), ZIP.mle.check(20, seed=1)):
        methods = inspect.getmembers(type(result), inspect.isfunction)
        calls += [getattr(result, name) for name, _ in methods if not name.startswith("_")]
    assert len(calls) > 70
    for call in calls:
        with refused("has no keyword 'colour'"):
            call(colour=1)
