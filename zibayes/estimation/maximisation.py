"""Fit a specification by `mle()` or `map()`."""

from zibayes.estimation.mixed.maximum import find_mixed_maximum

find_maximum = find_mixed_maximum
