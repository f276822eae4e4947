"""The former place of `quick_optima`."""

from zibayes.estimation.optimiser.estimate import quick_optima as quick_optima
