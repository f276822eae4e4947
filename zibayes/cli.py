"""The command line."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import zibayes as zb
from zibayes.results.overview import formatted


def _demo(options: argparse.Namespace) -> None:
    from zibayes.plots.style import detached_axes

    options.out.mkdir(parents=True, exist_ok=True)
    data = zb.datasets.load("nmes").query("2 <= office_visits <= 25")
    model = zb.ZIB("nvisits ~ health + chronic + age", data, trials="office_visits", zero="~ gender + school")
    print("NMES 1988: what share of older people's office visits go to someone who is not a physician?\n")
    print(model, end="\n\n")
    fits = {"MLE": model.mle(), "MAP": model.map(), "posterior": model.sample(seed=1)}
    print(formatted(zb.compare_estimates(fits)).to_string())
    print("\ndistance: from the MLE, in its standard errors")
    band = fits["posterior"].band("chronic", by="health")
    band.plot(detached_axes()).figure.savefig(options.out / "band.png", dpi=150)
    print(f"\nWrote {options.out / 'band.png'}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = argparse.ArgumentParser(prog="zibayes", description=zb.__doc__)
    demo = parser.add_subparsers(required=True).add_parser(
        "demo", help="fit the bundled NMES data three ways"
    )
    demo.add_argument("--out", type=Path, default=Path("zibayes-demo"), metavar="DIR", help="where to write")
    demo.set_defaults(run=_demo)
    options = parser.parse_args(arguments)
    try:
        options.run(options)
    except (zb.ZibayesError, OSError) as error:
        print(f"zibayes: {error}", file=sys.stderr)
        return 1
    return 0
