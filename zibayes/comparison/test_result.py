"""The result of a hypothesis test."""

from dataclasses import dataclass

from zibayes.display.overview import Overview, Printable


@dataclass(frozen=True, repr=False)
class TestResult(Printable):
    """A test statistic and its p-value.

    Attributes
    ----------
    name : str
        What was tested.
    statistic, p_value : float
    reference : str
        The distribution that the statistic was held against.
    """

    __test__ = False  # its name would otherwise draw pytest's attention

    name: str
    statistic: float
    p_value: float
    reference: str

    def _overview(self) -> Overview:
        """Return the text that it prints."""
        return Overview(
            self.name, [f"statistic {self.statistic:.4f}, p-value {self.p_value:.4g}", self.reference]
        )
