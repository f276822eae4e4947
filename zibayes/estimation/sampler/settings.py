"""What a user asks of the sampler."""

from dataclasses import dataclass

from zibayes.arguments import check_count, check_level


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
        check_count("draws", self.draws, least=10)
        check_count("chains", self.chains)
        check_count("tune", self.tune, least=10)
        if self.cores is not None:
            check_count("cores", self.cores)
        if self.target_accept is not None:
            check_level(self.target_accept, "target_accept")
