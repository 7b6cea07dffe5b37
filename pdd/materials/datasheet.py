"""A material's parameters under given conditions, as `pdd materials` prints them."""

import numpy as np

from pdd.materials.laws import Conditions
from pdd.materials.material import Material
from pdd.physics.constants import BOLTZMANN
from pdd.physics.statistics import Boltzmann


def _credit(source: str, verified: bool) -> str:
    return source if verified else f"UNVERIFIED: {source}"


def datasheet(material: Material, at: Conditions) -> list[list[str]]:
    rows = [["parameter", "value", "unit", "source"]]
    for key, law, limits in material.laws():
        verified = all(part.verified for part in law.parts())
        outside = "".join(f" [{remark}]" for remark in law.outside(at, at)[:1])
        rows.append([key, f"{law(at):.5g}", limits.unit, _credit(law.source, verified) + outside])
    for key in ("electron_ionization", "hole_ionization"):
        for law in getattr(material, key):
            formula = f"{law.rate:g} exp(-({law.field:g}/F)^{law.exponent:g})"
            rows.append([key, "", "1/cm", f"{formula} at 300 K; {_credit(law.source, law.verified)}"])
    if material.kind == "semiconductor":
        conduction, valence = material.bands(at, Boltzmann())
        states = np.sqrt(conduction.dos * valence.dos) * (at.temperature / 300) ** 1.5
        intrinsic = states * np.exp((valence.edge - conduction.edge) / (2 * BOLTZMANN * at.temperature))
        derived = [("E_c", conduction.edge, "eV"), ("E_v", valence.edge, "eV"), ("n_i", intrinsic, "cm^-3")]
        rows += [[name, f"{value:.5g}", unit, "follows from the above"] for name, value, unit in derived]
    return rows
