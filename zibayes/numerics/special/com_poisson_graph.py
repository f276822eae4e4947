"""The log pmf of `com_poisson` as a primitive, with its derivatives in the logs of the mean and of nu.

Given the mean, the slope of log P in the mean is x / V, and that in nu is -r, where V is the variance. So the slope of
any moment of x and r is a sum of other such moments.
"""

from functools import partial

from pytensor.tensor.elemwise import Elemwise

from zibayes.numerics.special import com_poisson
from zibayes.numerics.special.ops import BlockPrimitive, Tensor, capped_exp

_exp = capped_exp.scalar_op


def _moment(a: int, b: int, *inputs: Tensor) -> Tensor | float:
    """Return the mean of x**a r**b."""
    if min(a, b) < 0 or (a, b) in ((1, 0), (0, 1), (1, 1)):
        return 0.0
    order = 1 if (a, b) == (2, 0) else 2
    return BlockPrimitive(
        com_poisson.log_pmf, com_poisson.MOMENTS[a, b], order, partial(_moment_slopes, a, b)
    )(*inputs)


def _in_logs(
    by_mean: Tensor, by_nu: Tensor, log_mean: Tensor, log_nu: Tensor, y: Tensor
) -> list[Tensor | None]:
    """Turn the slopes in the mean and in nu into those in all three arguments."""
    return [_exp(log_mean) * by_mean, _exp(log_nu) * by_nu, 0.0 * y]


def _moment_slopes(a: int, b: int, _value: Tensor, *inputs: Tensor) -> list[Tensor | None]:
    """Return the slopes of the mean of x**a r**b."""

    def m(a: int, b: int) -> Tensor:
        return _moment(a, b, *inputs)

    by_mean = (m(a + 1, b) - float(b) * m(2, 1) / m(2, 0) * m(a + 1, b - 1)) / m(2, 0) - float(a) * m(
        a - 1, b
    )
    by_nu = float(b) * (m(0, 2) * m(a, b - 1) + m(1, 2) / m(2, 0) * m(a + 1, b - 1)) - m(a, b + 1)
    return _in_logs(by_mean, by_nu, *inputs)


def _score(log_mean: Tensor, log_nu: Tensor, y: Tensor) -> Tensor:
    """Return x / V."""
    return (y - _exp(log_mean)) / _moment(2, 0, log_mean, log_nu, y)


def _residual_slopes(_value: Tensor, *inputs: Tensor) -> list[Tensor | None]:
    """Return the slopes of r at the count."""
    m20, m21, m12, m02 = (_moment(a, b, *inputs) for a, b in ((2, 0), (2, 1), (1, 2), (0, 2)))
    return _in_logs(-_score(*inputs) * m21 / m20, m02 + _score(*inputs) * m12, *inputs)


def _log_pmf_slopes(_value: Tensor, *inputs: Tensor) -> list[Tensor | None]:
    """Return the slopes of the log pmf."""
    residual = BlockPrimitive(com_poisson.log_pmf, com_poisson.RESIDUAL, 1, _residual_slopes)
    return _in_logs(_score(*inputs), -residual(*inputs), *inputs)


com_poisson_log_pmf = Elemwise(BlockPrimitive(com_poisson.log_pmf, com_poisson.LOG_PMF, 0, _log_pmf_slopes))
