"""The former place of `breakdown_warnings`."""

from zibayes.estimation.optimiser.laplace_error import breakdown_warnings as breakdown_warnings
