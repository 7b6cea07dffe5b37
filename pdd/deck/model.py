"""The whole deck, typed."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, WithJsonSchema

from pdd._tables import Table
from pdd.deck.analyses import AnyAnalysis
from pdd.deck.circuit.wiring import Circuit
from pdd.deck.device import CircuitTable, Contact, Interface, Physics, Region
from pdd.deck.distributions import Distribution, HeatSource, Trap
from pdd.deck.generation import Generation
from pdd.deck.measures import Measure
from pdd.deck.mesh import Mesh
from pdd.deck.source import Key, Source
from pdd.materials import library
from pdd.materials.laws import Law
from pdd.materials.material import Material
from pdd.materials.parameters import InUnit

# The models that [physics] switches on, and the material keys that belong to each.
SWITCHES = {
    "velocity_saturation": "_saturation_",
    "transferred_electrons": "_peak_field$",
    "surface_mobility": "_surface_",
    "impact_ionization": "_ionization(_across)?$",
    "gap_narrowing": "_gap_narrowing$",
    "incomplete_ionization": "_(energy|degeneracy|mott_density)$",
    "polarization": "^polarization$",
    "doped_lifetimes": "_lifetime_doping$",
}


class Model(Table):
    title: str = ""
    parameters: dict[str, Annotated[Any, WithJsonSchema({"type": ["number", "string"]})]] = {}
    mesh: Mesh
    physics: Physics = Physics()
    materials: dict[str, Annotated[Material, BeforeValidator(library.complete)]] = {}
    regions: Annotated[dict[str, Region], Field(min_length=1, max_length=1000)]
    doping: list[Distribution] = []
    traps: Annotated[list[Trap], Field(max_length=1000)] = []
    generation: Annotated[list[Generation], Field(max_length=1000)] = []
    heat_sources: list[HeatSource] = []
    interfaces: dict[str, Interface] = {}
    contacts: Annotated[dict[str, Contact], Field(min_length=1, max_length=200)]
    circuit: CircuitTable | None = None
    analysis: list[AnyAnalysis] = []
    measures: dict[str, Measure] = {}

    _source: Source = PrivateAttr()
    _wiring: Circuit = PrivateAttr()
    _found: dict[str, Material] = PrivateAttr(default_factory=dict)

    @property
    def source(self) -> Source:
        return self._source

    @property
    def wiring(self) -> Circuit:
        return self._wiring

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

    @property
    def is_time_dependent(self) -> bool:
        return any(analysis.type in ("ac", "transient", "thermal-impedance") for analysis in self.analysis)

    def _uses(self, material: Material, key: str, electrical: bool) -> bool:
        physics = self.physics
        thermal = {"thermal_conductivity": True, "heat_capacity": self.is_time_dependent}
        switch = next((name for name, pattern in SWITCHES.items() if re.search(pattern, key)), None)
        is_needed = (thermal[key] and physics.self_heating) if key in thermal else electrical
        is_replaced = key.endswith(("_surface_field", "_surface_exponent")) and getattr(
            material, f"{key.split('_')[0]}_surface_scattering"
        )
        tunnels = physics.barrier_tunnelling or physics.trap_tunnelling
        is_idle = "across" in key and not physics.crystal_axis
        is_idle |= key == "band_tunnelling" and not physics.band_tunnelling
        is_idle |= key.endswith("_mass") and not (tunnels or (physics.band_tunnelling and not material.band_tunnelling))
        return bool(is_needed and (not switch or getattr(physics, switch)) and not (is_replaced or is_idle))

    def laws_in_use(self, material: Material, electrical: bool) -> Iterator[tuple[str, Law, InUnit]]:
        return (entry for entry in material.laws() if self._uses(material, entry[0], electrical))

    def unverified(self) -> dict[str, dict[str, str]]:
        """The source of each such value that this deck uses, by material and key."""
        found: dict[str, dict[str, str]] = {}
        for region in self.regions.values():
            material = self.material(region.material)
            for key, entry in material.entries():
                if not entry.is_verified and self._uses(material, key, not region.heat_only):
                    found.setdefault(region.material, {})[key] = entry.source
        return found

    def kind(self, region: Region) -> str:
        return "heat-only" if region.heat_only else self.material(region.material).kind

    def region_kinds(self) -> list[str]:
        return [self.kind(region) for region in self.regions.values()]

    def semiconducting(self) -> np.ndarray:
        """By region."""
        return np.array(self.region_kinds()) == "semiconductor"

    @property
    def has_outlines(self) -> bool:
        return bool(self.mesh.angle) or any(table.outline for _, table in self.located_tables())

    def with_mesh(self, **changes: Any) -> Model:
        """The same deck on another mesh. Its source stays what the user wrote."""
        return self.model_copy(update={"mesh": self.mesh.model_copy(update=changes)})

    def input_files(self) -> list[Path]:
        names = [self.mesh.file, *(entry.table for entry in (*self.doping, *self.traps))]
        return [Path(self.source.name), *map(self.source.locate, filter(None, names)), *self.wiring.files]

    def located_tables(self) -> Iterator[tuple[Key, Any]]:
        """All that may have a shape."""
        for kind in ("regions", "doping", "traps", "generation", "heat_sources", "interfaces", "contacts"):
            tables = getattr(self, kind)
            yield from (
                ((kind, k), table) for k, table in (tables.items() if isinstance(tables, dict) else enumerate(tables))
            )
