"""Sizes past which input is refused at once, instead of exhausting memory or time."""

from zibayes.exceptions import ZibayesError

COEFFICIENTS = 1_000
DESIGN_CELLS = 250_000_000
TABLE_CELLS = 100_000_000
ORDINARY_COUNT = 1_000  # a pmf's outcomes above this, times its draws, count against TABLE_CELLS
GRID_POINTS = 100_000
TRIALS = 1_000_000_000
FRACTIONAL_TRIALS = 500
CATEGORIES = 50
GROUPS = 500_000  # levels of one grouping factor
FACTOR_ENTRIES = (
    25_000_000  # in the Cholesky factor of crossed or correlated effects; 5,000 that all meet have so many
)
SITES = 25_000  # of a Gaussian field
AREAS = 5_000  # in a map of neighbours
EFFECTS_A_ROW = 30
SMOOTH_COLUMNS = 400  # in the bases of all of a model's smooths
SMOOTH_CELLS = 50_000_000  # those columns times the rows
JOINT_EFFECTS = 2_000  # in the normal approximation behind one band or average
IMPUTED_LEVELS = 50  # of a factor with missing values
JACKKNIFE_CLUSTERS = 2_000
UNPACKED_BYTES = 1_000_000_000


def check_limit(size: float, limit: float, what: str, way_out: str) -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise ZibayesError(f"Too many {what}: {size:,.0f}, and the limit is {limit:,}. {way_out}")
