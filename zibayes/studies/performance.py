"""How well an estimator or a band did over many samples, with Monte Carlo errors."""

import numpy as np


@np.errstate(invalid="ignore")  # an interval may be infinitely long
def _mean(values: np.ndarray) -> tuple[float, float]:
    """A mean and its Monte Carlo error."""
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan


def _with_errors(**measures: tuple[float, float]) -> dict[str, float]:
    return {
        name + suffix: pair[k] for name, pair in measures.items() for k, suffix in enumerate(("", "_mcse"))
    }


def estimator_performance(values: np.ndarray, truth: float) -> dict[str, float]:
    """From each sample's estimate, SE, lower and upper limit."""
    estimate, se, lower, upper = values.T
    bias, (mse, mse_error) = _mean(estimate - truth), _mean((estimate - truth) ** 2)
    sd = bias[1] * np.sqrt(len(values))
    return {"truth": truth} | _with_errors(
        bias=bias,
        sd=(sd, _mean((estimate - estimate.mean()) ** 2)[1] / (2 * sd) if sd > 0 else np.nan),
        mean_se=_mean(se),
        rmse=(np.sqrt(mse), mse_error / (2 * np.sqrt(mse)) if mse > 0 else np.nan),
        coverage=_mean((lower <= truth) & (truth <= upper)),
        length=_mean(upper - lower),
    )


def band_performance(holds: np.ndarray, width: np.ndarray) -> dict[str, float]:
    """From whether each sample's band held the curve, and its mean width."""
    return _with_errors(coverage=_mean(holds), width=_mean(width))
