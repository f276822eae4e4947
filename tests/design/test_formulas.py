"""The formula language."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

import zibayes as zb
from cases import BY_NAME, every_model
from helpers import changed, refused, same_fit
from zibayes.formulas.formula import parse_terms

ZIB = BY_NAME["zib"]


@pytest.mark.parametrize(
    "name", ["body mass", "a.b", "größe", "kg/m", "C", "scale", "zero", "lambda", "=1+1", "estimate"]
)
def test_awkward_names(name):
    data = ZIB.data.rename(columns={"x": name})
    fit = ZIB.model(data, terms=f"`{name}` + scale(`{name}`):C(f) - `{name}`").mle()
    same_fit(fit, ZIB.model(terms="scale(x):C(f)").mle())
    plain = ZIB.model(data, terms=f"`{name}`").mle()
    assert plain.coef["main", name] == pytest.approx(ZIB.mle.coef["main", "x"])
    assert plain.band(name).table.shape == (100, 6)
    if name in ("body mass", "kg/m", "=1+1"):
        with refused("in backticks"):
            ZIB.model(data, terms=f"exp({name})")


@pytest.mark.parametrize("name", ["START.SEEDS", "x.1", ".x", "np.exp", "yield"])
def test_names_that_r_reads_need_no_backticks(name):
    text = "{0} + np.exp({0}/10) + s({0}, by=f) + (0 + {0} | g)"
    found, expected = (
        ZIB.model(ZIB.data.rename(columns={"x": own}), text.format(own), offset=f"sin({own})")._specification
        for own in (name, "x")
    )
    np.testing.assert_array_equal(found.sample.rows.stacked, expected.sample.rows.stacked)
    np.testing.assert_array_equal(found.sample.rows.offsets, expected.sample.rows.offsets)


@every_model
def test_misspelt_columns_are_not_taken_from_the_caller(case):
    weight = case.data.x  # noqa: F841
    with refused("'weight', which is not a column.*Did you mean 'Weights'"):
        case.model(case.data.assign(Weights=1), terms="weight")


@pytest.mark.parametrize(
    "term",
    [
        "x.mean()",
        "I(x.__class__)",
        "__import__('os')",
        "np.load(x)",
        "I([k for k in x])",
        "I((lambda: x)())",
        "eval('x')",
        "I(x[0])",
        "scale(x, _state=1)",
    ],
)
def test_formulas_run_no_code(term):
    with refused("not allowed|may use only"):
        ZIB.model(terms=term)
    with refused("not allowed|may use only"):
        ZIB.model(offset=term)


@every_model
def test_terms_that_are_not_finite(case):
    with refused(r"term 'log\(g\)' must be finite"):
        case.model(terms="log(g)")
    with refused("term 'x' must be finite.*index 3, 7"):
        case.model(changed(case.data, "x", np.inf))
    with refused(r"offset 'log\(g\)' must be finite"):
        case.model(offset="log(g)")


@pytest.mark.parametrize(
    "terms",
    ["k + x + f + flag", "k * f", "x * k + f", "f:k + k + f", "f * x * k", "flag * k", "x + x:k", "k:f"],
)
def test_plain_formulas_give_the_matrix_of_formulaic(terms):
    data = ZIB.data.assign(k=pd.Categorical(ZIB.data.g % 3 * 1.5, [3.0, 0.0, 1.5]), flag=ZIB.data.g > 50)
    specification, expected = ZIB.model(data, terms=terms)._specification, formulaic.model_matrix(terms, data)
    width, structure = expected.shape[1], expected.model_spec.structure
    assert [term for part, term in specification.names if part == "main"] == list(expected.columns)
    assert specification.term_of[:width] == [str(own.term) for own in structure for _ in own.columns]
    np.testing.assert_array_equal(specification.sample.rows.columns[:width].T, expected.astype(float))


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("y ~ x | z", 'zero="~ z"'),
        ("cbind(y, n - y) ~ x", r'trials="a \+ b"'),
        ("y ~ x + offset(log(n))", 'offset="log'),
        ("y ~ factor(g)", r"C\(x\)"),
        ("y ~ I(x^2)", r"x\*\*2"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I((x > 0) + (z > 0))", "To count"),
        ("y ~ .", "List them"),
        ("y + n ~ x", "ZIM"),
        ("x", "needs a response"),
        ("y ~ x +", "cannot be read: expected a term, but found the end"),
        ("y ~ (x + z", "never closed"),
        ("y ~ x > 0", r"go inside I\(...\)"),
        ("y ~ 2:x", r"write I\(2 \* x\)"),
        ("y ~ (1 + x):z", "write z \\+ x:z"),
        ("y ~ x:z + x:f", "Add 'x' to the formula"),
        ("y ~ I((x > 0) & z > 0)", "each comparison in brackets"),
        ("y ~ bs(x, knots=z)", "list of numbers"),
        ("y ~ ns(g > 50, df=3)", "must be distinct"),
        ("y ~ " + "(" * 2000 + "x" + ")" * 2000, "Too many brackets"),
    ],
    ids=lambda value: value[:30],
)
def test_habits_from_r(formula, spelling):
    with refused(spelling):
        zb.ZIB(formula, ZIB.data, trials="n")


@pytest.mark.parametrize(
    ("terms", "square"),
    [
        ("x * x", "I(x**2)"),
        ("x:x", "I(x**2)"),
        ("f * x * x", "I(x**2)"),
        ("(x + z) * (x + f)", "I(x**2)"),
        ("(x)**2", "I(x**2)"),
        ("log(n):log(n)", "I(log(n)**2)"),
        ("`a b` * `a b`", "I(`a b`**2)"),
    ],
)
def test_a_covariate_crossed_with_itself(terms, square):
    data = ZIB.data.assign(**{"a b": ZIB.data.x})
    with pytest.warns(zb.DataWarning) as caught:
        ZIB.model(data, terms)
    assert [str(own.message).endswith(f"write {square}.") for own in caught] == [True]


@pytest.mark.parametrize("terms", ["(x + z + f)**2", "x * z + x * f", "f * f", "(x + z) * (x + f) + I(x**2)"])
def test_ordinary_interactions_do_not_warn(terms):
    assert ZIB.model(terms=terms).mle().warnings == ()


@pytest.mark.parametrize("unit", ["D", "h"])
def test_dates_as_a_factor_are_named_as_dates(unit):
    data = ZIB.data.assign(day=pd.Timestamp("2024-03-01") + pd.to_timedelta(ZIB.data.g % 3, unit))
    first, second, third = data.day.drop_duplicates().sort_values().astype(str)
    fit = ZIB.model(data, "x * C(day)").mle()
    assert list(fit.coef["main"].index[2:]) == [
        f"{x}C(day)[T.{day}]" for x in ("", "x:") for day in (second, third)
    ]
    assert fit.loglik == pytest.approx(ZIB.model(data, "x * C(g % 3)").mle().loglik)
    pd.testing.assert_frame_equal(fit.predict(data.head(1)), fit.predict().head(1))
    based = ZIB.model(data, f"C(day, Treatment('{second}'))").mle()
    assert [name.partition("[T.")[2] for name in based.coef["main"].index[1:]] == [f"{first}]", f"{third}]"]


@pytest.mark.parametrize("terms", ["({sum})**10", "{product}", "({sum})**2:({sum})**2"])
def test_a_formula_that_explodes_is_refused_before_it_is_multiplied_out(terms):
    names = [f"v{k}" for k in range(20)]
    with refused("Too many coefficients in the formula"):
        ZIB.model(
            ZIB.data.assign(**dict.fromkeys(names, 1.0)),
            terms.format(sum="+".join(names), product="*".join(names)),
        )


@pytest.mark.parametrize(
    "terms", ["(x + z + f + n)**3", "(x + f:z + n)^2 - x", "(x + z)**60", "f * (x + z):n"]
)
def test_powers_and_products_give_the_terms_of_formulaic(terms):
    found = parse_terms(terms, ZIB.data.columns, "The formula").factors_of
    assert list(found) == list(map(str, Formula(terms.replace("60", "2"))))


def test_values_outside_the_stated_levels_are_refused():
    with refused("outside of the nominated levels: 'w'"):
        ZIB.model(terms="C(f, levels=['u', 'v'])")


def test_a_column_called_intercept_must_be_one():
    ones = ZIB.data.assign(Intercept=1.0)
    same_fit(ZIB.model(ones, "0 + Intercept + x").mle(), ZIB.mle)
    other = ZIB.data.assign(Intercept=ZIB.data.z)
    for data, terms in [(ones, "Intercept + x"), (other, "Intercept + x"), (other, "0 + Intercept + x")]:
        with refused("a column called 'Intercept'"):
            ZIB.model(data, terms)


@pytest.mark.parametrize("term", ["maximum(x, z, n)", "log(n, 2)", "np.exp(x, out=z)", "where(x > 0)"])
def test_a_function_takes_no_further_argument(term):
    with refused(r"\(\) takes \d argument"):
        ZIB.model(terms=term)


def test_a_minus_before_a_comparison_is_refused():
    with refused("a minus before a comparison"):
        ZIB.model(offset="-(x > 0)")
    expected = ZIB.model(ZIB.data.assign(o=np.where(ZIB.data.x > 0, -1, 0)), offset="o").mle()
    same_fit(ZIB.model(offset="-1*(x > 0)").mle(), expected)


@pytest.mark.parametrize("keywords", [{"terms": "x + y"}, {"zero": "~ C(y)"}])
def test_a_response_among_its_terms(keywords):
    with refused("The response 'y' is among the terms"):
        ZIB.model(**keywords)


def test_clusters_that_differ_only_in_spelling():
    case = BY_NAME["clustered"]
    labels = np.where(case.data.g % 2, "a", "A") + (case.data.g // 2).astype(str)
    with pytest.warns(zb.DataWarning, match="If they are one group, spell them alike"):
        case.model(case.data.assign(g=labels))


def test_new_times_with_a_zone_are_utc():
    fit = ZIB.model(
        ZIB.data.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(ZIB.data.x, "D")), "t"
    ).mle()
    found = [
        fit.predict({"t": [own], "z": [0]}, "probability") for own in ("2024-01-02T03:00+03:00", "2024-01-02")
    ]
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("zero", ["~ 0", "~0", "~ -1"])
def test_no_inflation_as_glmmtmb_spells_it(zero):
    with refused("pass zero=None"):
        ZIB.model(zero=zero)
