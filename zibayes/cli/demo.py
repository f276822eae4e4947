"""The command `zibayes demo`."""

import argparse
import textwrap
from collections.abc import Sequence

from zibayes import datasets
from zibayes.cli.folder import check_folder
from zibayes.cli.outputs import write_outputs
from zibayes.context import quietly
from zibayes.display.overview import formatted
from zibayes.fits.likelihood import LikelihoodFit
from zibayes.fits.report import findings_overview
from zibayes.fits.several import compare_estimates
from zibayes.models.binomial import ZIB, ZIBetaBinomial


def run(options: argparse.Namespace, warnings: Sequence[str]) -> None:
    """Go from a ZIB of the bundled data, which fails its checks, to a model that passes; fit that three ways."""
    check_folder(options.out)
    data = datasets.load("nmes").query("2 <= office_visits <= 25")
    formula, trials = "nvisits ~ health + chronic + age + gender + school", "office_visits"
    curved = f"{formula} + bs(office_visits, df=4)"
    final = ZIBetaBinomial(curved, data, trials=trials, zero=None, precision="~ log(office_visits) + chronic")
    print("NMES 1988: what share of older people's office visits go to someone who is not a physician?")

    def show(step: str, fit: LikelihoodFit) -> None:
        print(f"\n{step} (AIC {fit.aic:,.0f})")
        print(
            textwrap.indent(findings_overview(fit.check(seed=1)).text().strip().replace("\n\n", "\n"), "   ")
        )

    show("1. A zero-inflated binomial", ZIB(formula, data, trials=trials).mle())
    with quietly():  # the next lines say what its warning would
        inflated = ZIBetaBinomial(formula, data, trials=trials).mle()
    share = inflated.predict(data.head(1), "structural_zero")["estimate"].iloc[0]
    step = f"2. A beta-binomial. It puts the structural zeros at {share:.1%}, so they go: zero=None"
    show(step, ZIBetaBinomial(formula, data, trials=trials, zero=None).mle())
    show("3. With a curve in office_visits", ZIBetaBinomial(curved, data, trials=trials, zero=None).mle())
    show("4. With covariates in precision", mle := final.mle())

    print(f"\n{final}\n")
    fits = {"MLE": mle, "MAP": final.map(), "posterior": final.sample(seed=1)}
    print(formatted(compare_estimates(fits)).to_string())
    print("\ndistance: from the MLE, in its standard errors.")
    write_outputs(
        fits["posterior"], lambda: fits["posterior"].band("chronic", by="health"), options.out, warnings
    )
