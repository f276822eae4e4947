"""Choose the search that suits a problem."""

from zibayes.estimation.optimiser.marginal_search import MarginalSearch
from zibayes.estimation.optimiser.multistart import Search
from zibayes.specification.mixed_problem import MixedProblem
from zibayes.specification.objective import Objective
from zibayes.specification.problem import Problem


def search_for(problem: Problem, objective: Objective, integration: str = "auto") -> Search:
    """Return the search of an objective. With random terms, that must have the problem's likelihood."""
    if isinstance(problem, MixedProblem):
        return MarginalSearch(problem, objective, integration)
    return Search(problem, objective)
