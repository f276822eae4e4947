"""Measure how often the default 95% limits and bands of point estimates hold the truth, and the size of their tests.

Fits that warn are counted. A NaN limit or an error is a miss, and a NaN p-value is a rejection.
"""

# This file cannot be called coverage.py, because numba would import it in place of the package of that name.

import logging
import time
import warnings
import zlib
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import coverage_amounts
import coverage_clusters
import coverage_correlated
import coverage_counts
import coverage_designs
import zibayes as zb
from common import markdown, parser_of, publish, published
from coverage_designs import IDLE

DESIGNS = (
    coverage_designs.DESIGNS
    | coverage_clusters.DESIGNS
    | coverage_amounts.DESIGNS
    | coverage_counts.DESIGNS
    | coverage_correlated.DESIGNS
)
PAGE, TABLE = "coverage.md", "coverage"
ITEM = ["kind", "item"]
COVERED = {
    "coefficient": "coefficients",
    "wald": "by Wald",
    "component": "SDs, correlations",
    "function": "functions",
    "band": "band",
}

# A design gets 1,000 samples if one takes about 0.25 s or less. Slower ones get fewer.
SAMPLES = {
    name: samples
    for samples, names in {
        4000: "treated_3",  # its coverage is the highest, and is measured more closely
        3000: "beta",  # and this one's was the lowest in 1,000 samples
        500: "groups_6 groups_20 one_point hurdle random_slope fractional gamma_groups tweedie_groups",
        600: " ".join(coverage_counts.DESIGNS),
        2600: "ceiling_bb",  # its lowest coverage is near 0.93, and is measured more closely
        400: "binary paper_500 plateau_3000 smooth_zero ar1 ar1_single gp",
        300: "paper_1500 crossed",
        200: "nested",
    }.items()
    for name in names.split()
}


# ---- One sample


def intervals(kind, table, truth):
    """Yield a record for each true value. `truth` is keyed as the table's rows are."""
    for key, value in truth.items():
        estimate, lower, upper = (table.at[key, name] for name in ("estimate", "lower", "upper"))
        yield {
            "kind": kind,
            "item": " ".join(key) if isinstance(key, tuple) else key,
            "share": lower <= value <= upper,
            "below": upper < value,
            "width": upper - lower,
            "estimate": estimate,
            "truth": value,
        }


def curves(name, table, truth):
    """Yield a record for the whole band, and one for the average over its pointwise limits."""
    for kind, prefix, combine in (("band", "", np.all), ("function", "pointwise_", np.mean)):
        lower, upper = (table[prefix + side].to_numpy() for side in ("lower", "upper"))
        yield {
            "kind": kind,
            "item": name + ", pointwise" * bool(prefix),
            "share": combine((lower <= truth) & (truth <= upper)),
            "width": np.mean(upper - lower),
        }


def tests(fit, summary):
    for kind, table in (("test", summary), ("anova", fit.anova())):
        for (part, term), p_value in table["p_value"].items():
            if term in IDLE and part != "all":
                yield {"kind": kind, "item": f"{part} {term}", "share": not p_value >= 0.05}


def judge(design, truth, data, seed, errors, posterior=False):
    """Return the records of one fit. A call that fails adds to `errors`, and leaves its records out."""

    def attempt(call, *arguments):
        try:
            return call(*arguments)
        except (zb.ZibayesError, np.linalg.LinAlgError) as error:
            errors.append(f"{type(error).__name__}: {error}")
            return None

    def fitted():
        model = design.model(data)
        return model.sample(seed=seed, progressbar=False, cores=1) if posterior else design.fit(model)

    def coefficients():
        summary = fit.summary()
        found = list(intervals("coefficient", summary, truth))
        return found if posterior or design.idle else [*found, *tests(fit, summary)]

    def by_wald():
        return list(intervals("wald", fit.summary(method="wald"), truth))

    def components():
        return list(intervals("component", fit.variance_components(), design.components))

    def function(ask):
        return list(intervals("function", *ask(fit, data)))

    def band(name, ask):
        return list(curves(name, *ask(fit, data, seed)))

    def idle_terms():
        larger = design.fit(design.model(data, design.idle))
        found = list(tests(larger, larger.summary()))
        if larger.method == "mle":
            rejects = not zb.lr_test(fit, larger).p_value >= 0.05
            found.append({"kind": "test", "item": "lr_test of the idle terms", "share": rejects})
        return found

    if (fit := attempt(fitted)) is None:
        return []
    found = [
        truth and attempt(coefficients),
        truth and not posterior and attempt(by_wald),
        design.components and attempt(components),
        *(attempt(function, ask) for ask in design.functions),
        *(attempt(band, *named) for named in design.bands.items()),
        design.idle and not posterior and attempt(idle_terms),
    ]
    return [record for records in found if records for record in records]


def one_sample(name, truth, number, with_posterior):
    """Return the records, and a dict of what else happened."""
    logging.disable(logging.INFO)
    design, errors = DESIGNS[name], []
    data = design.generate(np.random.default_rng([zlib.crc32(name.encode()), number]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", zb.ZibayesWarning)
        began = time.process_time()
        records = pd.DataFrame(judge(design, truth, data, number, errors)).assign(fit="point")
        notes = {
            "seconds": time.process_time() - began,
            "warnings": {own.category.__name__ for own in caught},
            "errors": errors,
        }
        if with_posterior:
            began = time.process_time()
            drawn = pd.DataFrame(judge(design, truth, data, number, errors, posterior=True))
            records = pd.concat([records, drawn.assign(fit="posterior")])
            notes["posterior seconds"] = time.process_time() - began
    return records.assign(sample=number), notes


# ---- All samples of a design


def by_item(records, samples):
    """Return a row for each item. A sample that has no record of it counts as a miss, or as a rejection."""
    point, posterior = (records[records.fit == name] for name in ("point", "posterior"))
    # A NaN limit says nothing, so it counts as infinitely wide.
    point = point.assign(share=point.share.astype(float), width=point.width.fillna(np.inf))
    groups = point.groupby(ITEM, sort=False)
    is_test = groups.size().index.isin(("test", "anova"), level="kind")
    items = pd.DataFrame({"share": (groups.share.sum() + is_test * (samples - groups.size())) / samples})
    items["width"] = groups.width.median().mask(is_test)
    paired = point[point["sample"].isin(posterior["sample"])].groupby(ITEM).width.median()
    items["width / posterior's"] = paired / posterior.groupby(ITEM).width.median()
    if "estimate" in point:
        items["limits too low"] = groups.below.mean().astype(float)
        items["mean estimate"], items["truth"] = groups.estimate.mean(), groups.truth.mean()
    return items


def span(values, digits=3):
    ends = dict.fromkeys(f"{own:.{digits}f}" for own in (values.min(), values.max()))
    return "–".join(ends) if values.notna().any() else ""


def table_row(name, items, records, samples):
    def shares(*kinds):
        return items.share[items.index.isin(kinds, level="kind")]

    design = DESIGNS[name]
    return {
        "name": f"`{name}`",
        "design": design.title
        + (f"; {design.remark(records[records.fit == 'point'])}" if design.remark else ""),
        "samples": samples,
        **{heading: span(shares(kind)) for kind, heading in COVERED.items()},
        "size of tests": span(shares("test", "anova")),
        "width / posterior's": span(items["width / posterior's"], 2),
    }


def print_details(name, items, notes):
    print(f"\n{name}: {DESIGNS[name].title}")
    print(
        items.sort_index(level="kind", sort_remaining=False).to_string(
            float_format="{:.3f}".format, na_rep=""
        )
    )
    for column in notes.columns.intersection(["seconds", "posterior seconds"]):
        print(f"{column} a sample: median {notes[column].median():.3f}, mean {notes[column].mean():.3f}")
    for column in ("warnings", "errors"):
        for text, count in Counter(own for found in notes[column] for own in found).most_common(5):
            print(f"{count} × {text}")


def run_design(name, settings):
    design = DESIGNS[name]
    samples = settings.replications or SAMPLES.get(name, 1000)
    truth = design.truth() if callable(design.truth) else design.truth
    posteriors = 0 if settings.no_posterior else design.posteriors
    jobs = (delayed(one_sample)(name, truth, settings.seed + k, k < posteriors) for k in range(samples))
    found, notes = zip(*Parallel(settings.jobs)(jobs), strict=True)
    records = pd.concat(found, ignore_index=True)
    items = by_item(records, samples)
    if settings.details:
        print_details(name, items, pd.DataFrame(notes))
    return table_row(name, items, records, samples)


def main():
    parser = parser_of(__doc__, replications=None, choices=DESIGNS)
    parser.add_argument("--no-posterior", action="store_true", help="leave out the comparison of widths")
    parser.add_argument("--seed", type=int, default=0, help="the number of the first sample")
    parser.add_argument("--details", action="store_true", help="print each item, the times and the warnings")
    settings = parser.parse_args()
    if unknown := [name for name in settings.only if name not in DESIGNS]:
        parser.error(f"no design is called {', '.join(unknown)}; choose from {', '.join(DESIGNS)}")
    rows = {row["name"]: row for row in published(PAGE, TABLE)} if settings.write else {}
    for name in settings.only or DESIGNS:
        rows[f"`{name}`"] = row = run_design(name, settings)
        print({heading: cell for heading, cell in row.items() if cell}, flush=True)
    ordered = [rows[key] for name in DESIGNS if (key := f"`{name}`") in rows]
    publish(PAGE, TABLE, markdown(pd.DataFrame(ordered).fillna("")), settings.write)


if __name__ == "__main__":
    main()
