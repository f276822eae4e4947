"""The former name of `JointDensity`."""

from zibayes.estimation.sampler.free_scale import FreeScale
from zibayes.estimation.sampler.random_terms.density import JointDensity
from zibayes.specification.mixed_problem import MixedProblem


class JointTarget:
    """A `JointDensity` under its former names."""

    def __init__(self, problem: MixedProblem) -> None:
        density = JointDensity(problem, FreeScale.of(problem))
        self.native, self.free = density.target, density.scale.free
