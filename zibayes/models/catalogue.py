"""Every public model, by the name that saved fits and the command line know it by."""

from typing import Any

from zibayes.models.binomial import ZIB, FractionalBinomial, MarginalZIB, ZIBetaBinomial
from zibayes.models.clustered import ClusteredZIB
from zibayes.models.counts import ZINB, ZIP
from zibayes.models.multinomial import ZIM
from zibayes.models.ordinal import ZIOrdinal

MODELS: dict[str, Any] = {
    model.__name__: model
    for model in (
        ZIB,
        MarginalZIB,
        ZIM,
        ClusteredZIB,
        FractionalBinomial,
        ZIBetaBinomial,
        ZIP,
        ZINB,
        ZIOrdinal,
    )
}
