"""Measure how well an estimator or a band did over many samples, with Monte Carlo errors."""

import numpy as np


@np.errstate(invalid="ignore")  # an interval may be infinitely long
def _mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """Return a mean and its Monte Carlo standard error."""
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _columns(samples: int, replications: int, **measures: tuple[float, float]) -> dict[str, float]:
    """Return each measure's value and error as the columns `name` and `name_mcse`, and then the numbers of samples."""
    columns: dict[str, float] = {}
    for name, (value, error) in measures.items():
        columns |= {name: value, f"{name}_mcse": error}
    return columns | {"samples": samples, "failures": replications - samples}


def estimator_performance(values: np.ndarray, truth: float, replications: int) -> dict[str, float]:
    """Return the bias, SD, coverage and so on, given a row of estimate, SE and limits for each sample."""
    estimate, se, lower, upper = values.T
    bias, (mse, mse_error) = _mean_and_error(estimate - truth), _mean_and_error((estimate - truth) ** 2)
    sd = bias[1] * np.sqrt(len(values))
    return {"truth": truth} | _columns(
        len(values),
        replications,
        bias=bias,
        sd=(sd, _mean_and_error((estimate - estimate.mean()) ** 2)[1] / (2 * sd) if sd > 0 else np.nan),
        mean_se=_mean_and_error(se),
        rmse=(np.sqrt(mse), mse_error / (2 * np.sqrt(mse)) if mse > 0 else np.nan),
        coverage=_mean_and_error((lower <= truth) & (truth <= upper)),
        length=_mean_and_error(upper - lower),
    )


def band_performance(values: np.ndarray, replications: int) -> dict[str, float]:
    """Return the coverage and the width, given for each sample whether its band held, how wide it was and if it warned."""
    holds, width, warned = values.T
    measures = {"coverage": _mean_and_error(holds), "width": _mean_and_error(width)}
    return _columns(len(values), replications, **measures) | {"warned": int(warned.sum())}
