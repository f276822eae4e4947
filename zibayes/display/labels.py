"""A family's quantities in words."""

from zibayes.families.family import Family


def quantity_label(family: Family, quantity: str, response: str, several_trials: bool) -> str:
    """Name a quantity, for the axis of a plot."""
    base = family.base
    if base.categories(quantity) and family.support.columns > 1:
        response = "count"
    event = "each category" if base.categories(quantity) else base.event
    words = {
        "mean": f"Expected {response}",
        "probability": f"Probability of {event}{' per trial' * several_trials}",
        "structural_zero": f"Probability of a {'structural ' * (not base.support.excludes_zero)}zero",
        "any_zero": f"Probability that {response} is {base.outcomes(1)[0]}",
    }[quantity.removeprefix("conditional_")]
    if quantity.startswith("conditional_") and family.has_structural_zeros:
        return words + (", if above zero" if base.support.excludes_zero else ", if susceptible")
    return words
