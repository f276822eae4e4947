"""Multiple imputation of covariates that agrees with the outcome's model (Bartlett et al. 2015).

A chain (`chains.py`) takes turns. It draws the outcome model's parameters (`outcome.py`) and those of a regression for
each incomplete column (`columns.py`, `regressions.py`), and then the missing values under both (`updates.py`).
"""
