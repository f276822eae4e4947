"""What a formula resolved to, to a record and back. So a later change in how formulas are read leaves a saved model as it was."""

from collections.abc import Collection
from dataclasses import asdict

from zibayes.design.coding import Coded, Term
from zibayes.design.expressions import Expression, parse_expression
from zibayes.design.formula import ResolvedFormula, Terms
from zibayes.design.random_terms import RandomTerm
from zibayes.design.smooth_terms import SmoothTerm
from zibayes.saving.archive import Record


def _pack_term(term: Term) -> Record:
    """Convert a fixed term and its coding to a record."""
    coding = term.coding and [
        [[variable.code, variable in run.full] for variable in run.variables] for run in term.coding
    ]
    return vars(term) | {"variables": [variable.code for variable in term.variables], "coding": coding}


def _pack_terms(terms: Terms) -> Record:
    """Convert a formula's fixed terms, random terms and smooths to a record."""
    return {
        "text": terms.text,
        "fixed": list(map(_pack_term, terms.fixed)),
        "random": [asdict(term) | {"terms": _pack_terms(effects)} for term, effects in terms.random],
        "random_texts": terms.random_texts,
        "smooths": [
            {
                key: value.code if isinstance(value, Expression) else value
                for key, value in vars(smooth).items()
            }
            for smooth in terms.smooths
        ],
    }


def pack_formula(formula: ResolvedFormula) -> Record:
    """Return the record of a formula's responses and terms."""
    return {
        "written": str(formula),
        "responses": [response.code for response in formula.responses],
        **_pack_terms(formula.terms),
    }


class _Unpacker:
    """Expressions pass the same checks as in any formula, so that a file can run no code."""

    def __init__(self, columns: Collection[str]) -> None:
        self.columns = columns

    def expression(self, code: str) -> Expression:
        return parse_expression(code, self.columns, "The formula", in_formula=True)

    def term(self, record: Record) -> Term:
        known = {code: self.expression(code) for code in record["variables"]}
        coding = record["coding"] and [
            Coded(tuple(known[code] for code, _ in run), frozenset(known[code] for code, full in run if full))
            for run in record["coding"]
        ]
        coding = None if coding is None else tuple(coding)  # as a migration leaves it
        return Term(tuple(known.values()), record["follows_r"], record["is_line"], coding, record["scale"])

    def smooth(self, record: Record) -> SmoothTerm:
        covariate, line, by = (
            record[key] and self.expression(record[key]) for key in ("covariate", "line", "by")
        )
        period = record["period"] and tuple(record["period"])
        return SmoothTerm(
            record["text"], record["label"], covariate, line, record["k"], by, record["cyclic"], period
        )

    def terms(self, record: Record) -> Terms:
        random = (
            (
                RandomTerm(
                    packed_term["effects"],
                    tuple(packed_term["group"]),
                    packed_term["correlated"],
                    packed_term["label"],
                ),
                self.terms(packed_term["terms"]),
            )
            for packed_term in record["random"]
        )
        return Terms(
            record["text"],
            tuple(map(self.term, record["fixed"])),
            tuple(random),
            tuple(record["random_texts"]),
            tuple(map(self.smooth, record["smooths"])),
        )


def unpack_formula(record: Record, columns: Collection[str]) -> ResolvedFormula:
    """Return the formula that `pack_formula` was given."""
    unpacker = _Unpacker(columns)
    return ResolvedFormula.of(
        record["written"], unpacker.terms(record), list(map(unpacker.expression, record["responses"]))
    )
