"""The arguments of `sample()`, checked."""

from dataclasses import dataclass

import joblib

from zibayes.arguments import check_count, check_level

LEAST_COUNTS = {"draws": 10, "chains": 1, "tune": 10}


@dataclass(frozen=True)
class Settings:
    """How long and how carefully to sample."""

    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int | None
    target_accept: float | None
    progressbar: bool

    def __post_init__(self) -> None:
        for name, least in LEAST_COUNTS.items():
            check_count(name, getattr(self, name), least)
        if self.cores is not None:
            check_count("cores", self.cores)
        if self.target_accept is not None:
            check_level(self.target_accept, "target_accept")

    @property
    def threads(self) -> int:
        return self.cores or min(self.chains, joblib.cpu_count())
