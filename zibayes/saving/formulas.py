"""What a formula resolved to, to a record and back. So a later change in how formulas are read leaves a saved model as it was."""

from collections.abc import Callable, Collection
from dataclasses import asdict
from functools import partial

from zibayes.formulas.coding import Coded, Term
from zibayes.formulas.expressions import Expression, parse_expression
from zibayes.formulas.formula import ResolvedFormula, Terms
from zibayes.formulas.random_terms import RandomTerm
from zibayes.formulas.smooth_terms import SmoothTerm
from zibayes.saving.archive import Record

_Parse = Callable[[str], Expression]


def _pack_term(term: Term) -> Record:
    """Convert a fixed term and its coding to a record."""
    coding = term.coding and [
        [[variable.code, variable in run.full] for variable in run.variables] for run in term.coding
    ]
    return vars(term) | {"variables": [variable.code for variable in term.variables], "coding": coding}


def _pack_smooth(smooth: SmoothTerm) -> Record:
    """Convert a smooth to a record, with each expression as its code."""
    return {
        key: value.code if isinstance(value, Expression) else value for key, value in vars(smooth).items()
    }


def _pack_terms(terms: Terms) -> Record:
    """Convert a formula's fixed terms, random terms and smooths to a record."""
    return {
        "text": terms.text,
        "fixed": list(map(_pack_term, terms.fixed)),
        "random": [asdict(term) | {"terms": _pack_terms(effects)} for term, effects in terms.random],
        "random_texts": terms.random_texts,
        "smooths": list(map(_pack_smooth, terms.smooths)),
    }


def pack_formula(formula: ResolvedFormula) -> Record:
    """Return the record of a formula's responses and terms."""
    responses = [response.code for response in formula.responses]
    return {"written": str(formula), "responses": responses, **_pack_terms(formula.terms)}


def _unpack_term(record: Record, parse: _Parse) -> Term:
    """Rebuild a fixed term from its record. One that was migrated from an older format has no coding."""
    known = {code: parse(code) for code in record["variables"]}
    runs = (
        Coded(tuple(known[code] for code, _ in run), frozenset(known[code] for code, full in run if full))
        for run in record["coding"] or ()
    )
    coding = None if record["coding"] is None else tuple(runs)
    return Term(tuple(known.values()), record["follows_r"], record["is_line"], coding, record["scale"])


def _unpack_smooth(record: Record, parse: _Parse) -> SmoothTerm:
    """Rebuild a smooth."""
    fields: Record = dict(record, period=record["period"] and tuple(record["period"]))
    for key in ("covariate", "line", "by", "second"):
        fields[key] = record.get(key) and parse(record[key])
    return SmoothTerm(**fields)


def _unpack_random(record: Record, parse: _Parse) -> tuple[RandomTerm, Terms]:
    """Rebuild a random term, and the terms of its effects."""
    term = RandomTerm(
        record["effects"],
        tuple(record["group"]),
        record["correlated"],
        record["label"],
        record.get("correlation"),
    )
    return term, _unpack_terms(record["terms"], parse)


def _unpack_terms(record: Record, parse: _Parse) -> Terms:
    """Rebuild a formula's fixed, random and smooth terms from their record. `parse` reads one variable's expression."""
    fixed = tuple(_unpack_term(term, parse) for term in record["fixed"])
    random = tuple(_unpack_random(term, parse) for term in record["random"])
    smooths = tuple(_unpack_smooth(smooth, parse) for smooth in record["smooths"])
    return Terms(record["text"], fixed, random, tuple(record["random_texts"]), smooths)


def unpack_formula(record: Record, columns: Collection[str]) -> ResolvedFormula:
    """Rebuild a formula. Its expressions pass the same checks as in any other, so that a file can run no code."""
    parse = partial(parse_expression, columns=columns, role="The formula", in_formula=True)
    responses = list(map(parse, record["responses"]))
    return ResolvedFormula.of(record["written"], _unpack_terms(record, parse), responses)
