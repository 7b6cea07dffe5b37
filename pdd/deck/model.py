"""The whole deck, typed."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr

from pdd._tables import Table
from pdd.deck.analyses import AnyAnalysis
from pdd.deck.device import Contact, Doping, Mesh, Physics, Region
from pdd.deck.source import Source
from pdd.materials import library
from pdd.materials.material import Material


class Model(Table):
    title: str = ""
    mesh: Mesh
    physics: Physics = Physics()
    materials: dict[str, Annotated[Material, BeforeValidator(library.complete)]] = {}
    regions: Annotated[dict[str, Region], Field(min_length=1, max_length=1000)]
    doping: list[Doping] = []
    contacts: Annotated[dict[str, Contact], Field(min_length=1, max_length=200)]
    analysis: list[AnyAnalysis] = []

    _source: Source = PrivateAttr()
    _found: dict[str, Material] = PrivateAttr(default_factory=dict)

    @property
    def source(self) -> Source:
        return self._source

    def material(self, name: str) -> Material:
        """One of the deck's own or a built-in, in any letter case. Raises ValueError if there is none."""
        if name not in self._found:
            own: Any = self.materials.get(name) or {k.casefold(): m for k, m in self.materials.items()}.get(
                name.strip().casefold()
            )
            self._found[name] = own or Material.model_validate(library.built_in(name))
        return self._found[name]

    def composition(self, region: Region) -> float | None:
        """That of a region which is not graded."""
        return self.material(region.material).composition if region.composition is None else region.composition

    def region_kinds(self) -> list[str]:
        return [self.material(region.material).kind for region in self.regions.values()]
