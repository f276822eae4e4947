"""The container: a zip file of one JSON document and plain NumPy arrays."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from zibayes._version import __version__
from zibayes.exceptions import ZibayesError
from zibayes.numerics.special.links import IDENTITY, LOG, PROBABILITY_LINKS
from zibayes.priors.prior import Horseshoe, Linked, MultivariateT, Prior

FORMAT = 5
_MANIFEST, _KIND = "fit.json", "zibayes fit"
_LINKS = {link.name: link for link in (IDENTITY, LOG, *PROBABILITY_LINKS.values())}

Record = dict[str, Any]  # a JSON object, with arrays and priors among its values


def pack(record: Record) -> bytes:
    """Write a record as the bytes of a zip file. Arrays anywhere in it become members of that file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:

        def encode(value: object) -> object:
            if isinstance(value, np.ndarray):
                name = f"arrays/{len(archive.namelist())}.npy"
                with archive.open(name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value, allow_pickle=False)
                return {"$array": name}
            if isinstance(value, MultivariateT):
                return {"$multivariate_t": value.group, "size": value.size, "parameters": value.parameters}
            if isinstance(value, Horseshoe):
                return {"$horseshoe": value.part, "parameters": value.parameters}
            if isinstance(value, Prior):
                link = {"link": value.link.name} if isinstance(value, Linked) else {}
                return {"$prior": value.name, "parameters": value.parameters, "per_sd": value.per_sd, **link}
            return value.item() if isinstance(value, np.number | np.bool_) else str(value)

        manifest = {"kind": _KIND, "format": FORMAT, "written_by": __version__} | record
        archive.writestr(_MANIFEST, json.dumps(manifest, default=encode, indent=1))
    return buffer.getvalue()


def unpack(content: bytes) -> Record:
    """Read the record from the bytes of a file, and refuse a foreign or a newer one."""
    foreign = ZibayesError("It is not a fit saved by zibayes.")
    if not content.startswith(b"PK"):
        raise foreign if content else ZibayesError("It is empty.")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        header = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise foreign
        if header["format"] > FORMAT:
            raise ZibayesError(
                f"It has format {header['format']}, from the newer zibayes {header.get('written_by')}; this is "
                f"{__version__}, which reads formats up to {FORMAT}. Upgrade zibayes."
            )

        def decode(value: Record) -> object:
            if "$array" in value:
                return np.lib.format.read_array(io.BytesIO(archive.read(value["$array"])), allow_pickle=False)
            if "$multivariate_t" in value:
                return MultivariateT(value["$multivariate_t"], value["size"], **value["parameters"])
            if "$horseshoe" in value:
                return Horseshoe(value["$horseshoe"], **value["parameters"])
            if "$prior" in value:
                prior = Prior(value["$prior"], per_sd=value.get("per_sd", False), **value["parameters"])
                return Linked(prior, _LINKS[value["link"]]) if "link" in value else prior
            return value

        return json.loads(archive.read(_MANIFEST), object_hook=decode)
