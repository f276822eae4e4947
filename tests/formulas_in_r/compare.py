"""Generate formulas, and compare the spans of their designs with those of R's model.matrix and lme4.

A span is recorded as its rank and the squared lengths of two vectors projected on it. From the tests folder, with
R and its packages lme4 and jsonlite:

    python -m formulas_in_r.compare 5000          # compare that many
    python -m formulas_in_r.compare 400 --write   # and keep R's answers for the tests
"""

import argparse
import collections
import json
import random
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

import zibayes as zb
from zibayes.context import quietly
from zibayes.design.design import Design
from zibayes.design.inputs import Inputs
from zibayes.design.response import unbounded_counts

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "data.csv")

NUMBERS = [
    "x",
    "z",
    "w",
    "x",
    "z",
    "dose.mg",
    "log(dose.mg)",
    "I(x**2)",
    "scale(z)",
    "I(x * (z > 0))",
    "I((x > 5) * (z > 0))",
]
FACTORS = ["a", "b", "a", "b", "C(k)", "C(a, contr.sum)", "C(b, contr.helmert)", "C(z > 0.3)"]
BOOLEANS = [
    "flag",
    "wet",
    "flag",
    "I(x > 4)",
    "I(flag)",
    "I(a == 'q')",
    "I((x > 3) & (z < 1))",
    "I(flag | (w > 0))",
]
SPLINES = [
    "poly(w, 2)",
    "bs(x, df=4)",
    "bs(x, knots=[5, 3, 8])",
    "ns(x, df=3)",
    "ns(z, knots=[0.5, -0.5])",
    "bs(w, 3, degree=2)",
]
GROUPS = ["g", "g", "h", "g:h", "g/h", "h/g"]
OPERATORS = [*[" + "] * 8, *[" * "] * 3, *[":"] * 5, *["/"] * 2, *[" - "] * 2, " %in% "]


def in_r(formula):
    formula = re.sub(r"\[(.*?)\]", r"c(\1)", formula)
    return re.sub(r"C\((k|z > 0.3)\)", r"factor(\1)", formula).replace("**", "^")


def expression(rng, variables, size):
    if size == 1:
        return rng.choice(variables) if rng.random() < 0.97 else rng.choice(["0", "1", "-1"])
    left = rng.randint(1, size - 1)
    text = expression(rng, variables, left) + rng.choice(OPERATORS) + expression(rng, variables, size - left)
    return rng.choices([text, f"({text})", f"({text})^{rng.choice([2, 2, 3])}"], [6, 3, 1])[0]


def with_intercept(rng, text):
    forms = [
        text,
        f"0 + {text}",
        f"{text} - 1",
        f"{text} + 0",
        f"-1 + {text}",
        f"1 + {text}",
        f"({text} - 1)",
        f"(0 + {text})",
    ]
    return rng.choices(forms, [12, 2, 2, 1, 1, 1, 1, 1])[0]


def random_term(rng):
    # With || and a factor, lme4 correlates the levels' effects, and glmmTMB, which we follow, does not.
    bar = rng.choice(["|", "|", "||"])
    variables = ["x", "z"] if bar == "||" else ["x", "z", "b", "flag", "I(w > 0)"]
    effects = (
        with_intercept(rng, expression(rng, variables, rng.randint(1, 2))) if rng.random() < 0.7 else "1"
    )
    return f"({effects} {bar} {rng.choice(GROUPS)})"


def formula(rng):
    variables = [
        rng.choice(kind) for kind in rng.choices([NUMBERS, FACTORS, BOOLEANS, SPLINES], [4, 4, 3, 1], k=4)
    ]
    terms = [expression(rng, variables, rng.randint(1, 6))]
    terms += [random_term(rng) for _ in range(rng.choice([0, 0, 0, 1, 1, 2]))]
    rng.shuffle(terms)
    return with_intercept(rng, " + ".join(terms))


def span(columns):
    sizes = np.linalg.norm(columns, axis=1)
    basis = linalg.orth((columns[sizes > 0] / sizes[sizes > 0, None]).T, 1e-10)
    return [basis.shape[1], *((DATA[["probe1", "probe2"]].to_numpy().T @ basis) ** 2).sum(axis=1)]


def our_spans(text):
    with quietly():
        design = Design(Inputs(f"y ~ {text}"), DATA, unbounded_counts)
    terms, blocks = design.matrices["main"].terms, []
    for (term, _), matrix in zip(terms.random, design.random.matrices, strict=True):
        members = pd.get_dummies(DATA.groupby(list(term.group)).ngroup()).to_numpy(float).T
        for run in [matrix.values] if term.correlated else matrix.values[:, None]:
            blocks.append(span((run[:, None] * members).reshape(-1, len(DATA))))
    return {"fixed": span(design.matrices["main"].values), "random": blocks}


def verdict(text, expected):
    try:
        found = our_spans(text)
    except zb.ZibayesError:
        return "refused"
    ours, theirs = (
        np.array([own["fixed"], *sorted(np.round(it, 5).tolist() for it in own["random"])])
        for own in (found, expected)
    )
    return (
        "same" if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=2e-5) else "different"
    )


def ask_r(formulas):
    """R's answers, for the formulas that it accepts."""
    command = ["Rscript", HERE / "spans.R", HERE / "data.csv"]
    run = subprocess.run(
        command, input="\n".join(map(in_r, formulas)) + "\n", text=True, capture_output=True, check=True
    )
    answers = zip(formulas, map(json.loads, run.stdout.splitlines()), strict=True)
    return {text: answer for text, answer in answers if answer}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    rng = random.Random(arguments.seed)
    answers = ask_r(list(dict.fromkeys(formula(rng) for _ in range(arguments.count))))
    verdicts = {text: verdict(text, answer) for text, answer in answers.items()}
    print(*(text for text, own in verdicts.items() if own == "different"), sep="\n")
    print(f"R accepts {len(answers)} distinct formulas:", dict(collections.Counter(verdicts.values())))
    if arguments.write:
        (HERE / "answers.jsonl").write_text(
            "".join(json.dumps([text, own]) + "\n" for text, own in answers.items())
        )
