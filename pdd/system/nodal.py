"""The fields that are written out: one value per node, averaged over its sites by volume."""

import numpy as np

from pdd.autodiff.expression import Real
from pdd.system.device import Device
from pdd.system.state import ELECTRONS, HOLES, POTENTIAL, TEMPERATURE, State

UNITS = {
    "potential": "V",
    "electron_quasi_fermi": "V",
    "hole_quasi_fermi": "V",
    "electron_density": "cm^-3",
    "hole_density": "cm^-3",
    "conduction_band": "eV",
    "valence_band": "eV",
    "temperature": "K",
    "electric_field": "V/cm",
    "electron_current_density": "A/cm^2",
    "hole_current_density": "A/cm^2",
    "heat_flux": "W/cm^2",
    "recombination_rate": "cm^-3 s^-1",
    "joule_heat": "W/cm^3",
    "thomson_peltier_heat": "W/cm^3",
    "recombination_heat": "W/cm^3",
    "prescribed_heat": "W/cm^3",
}
_DENSITIES = ("electron_density", "hole_density")
_VECTORS = {
    POTENTIAL: "electric_field",
    ELECTRONS: "electron_current_density",
    HOLES: "hole_current_density",
    TEMPERATURE: "heat_flux",
}


def _site_fields(state: State) -> dict[str, Real]:
    fields = {"potential": state.potential, "temperature": state.temperature, "electron_quasi_fermi": state.fermi}
    if state.electrons:
        for name, band, carriers in (("electron", "conduction", state.electrons), ("hole", "valence", state.holes)):
            fields[f"{name}_quasi_fermi"], fields[f"{name}_density"] = carriers.quasi_fermi, carriers.density
            fields[f"{band}_band"] = carriers.band.edge
    return {name: value for name, value in fields.items() if value is not None}


class NodalFields:
    def __init__(self, device: Device) -> None:
        self._device, self._mesh = device, device.mesh.local
        self._node = np.where(device.layout.site_node < 0, len(self._mesh.points), device.layout.site_node)
        self._volume = self._by_node(self._mesh.site_node, self._mesh.site_values["volume"])
        self._edges = []
        for term in (term for term in device.terms if "coupling" in term.data and not term.stores):
            nodes = [self._node[term.sites(end)] for end in (0, 1)]
            flows = {f.origin[1]: f.value for f in term.ledger.flows if f.target and f.origin[0] != f.target[0]}
            if POTENTIAL in flows:
                flows[POTENTIAL] = term.data["coupling"] * (term.states[0].potential - term.states[1].potential)
            self._edges.append((nodes, term.loop.probe(flows | {None: term.data["coupling"]})))
        self._inverse_moments: dict[int, np.ndarray] = {}

    def _by_node(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(nodes, values, len(self._mesh.points) + 1)[: self._mesh.owned]

    def __call__(self) -> dict[str, np.ndarray]:
        """For this rank's nodes and the loaded solution. What a node's materials lack is NaN, or 0 for an amount."""
        fields = self._averages() | self._vectors() | self._reports()
        for band in ("conduction_band", "valence_band"):
            fields[band] -= fields["potential"]
        return fields

    def _averages(self) -> dict[str, np.ndarray]:
        scalars = list(UNITS)[: list(UNITS).index("temperature") + 1]
        sums = {name: np.zeros((2, self._mesh.owned)) for name in scalars}
        for block in self._device.blocks[:-1]:
            nodes, volume = self._node[block.sites], block.values(block.state.volume)
            weight = self._by_node(nodes, volume)
            for name, part in _site_fields(block.state).items():
                sums[name] += self._by_node(nodes, volume * block.values(part)), weight
        return {
            name: np.divide(*pair, out=np.full(len(pair[0]), 0.0 if name in _DENSITIES else np.nan), where=pair[1] > 0)
            for name, pair in sums.items()
        }

    def _reports(self) -> dict[str, np.ndarray]:
        sums = {name: np.zeros(self._mesh.owned) for name in list(UNITS)[list(UNITS).index("recombination_rate") :]}
        if not self._device.model.heat_sources:
            del sums["prescribed_heat"]
        for term in self._device.terms:
            for (name, position), amount in term.reports().items():
                sums[name] += self._by_node(self._node[term.sites(position)], amount)
        return {name: amount / self._volume for name, amount in sums.items()}

    def _vectors(self) -> dict[str, np.ndarray]:
        """The vector at each node that best fits the flows along its edges."""
        points, owned = self._mesh.points[:, self._mesh.axes], self._mesh.owned
        dimension = points.shape[1]
        fields = [f for f in _VECTORS if f != TEMPERATURE or self._device.model.physics.self_heating]
        sums = {f: np.zeros((owned, dimension)) for f in fields}
        moments = {f: np.zeros((owned, dimension, dimension)) for f in fields if f not in self._inverse_moments}
        for nodes, probe in self._edges:
            flows, along = probe(), (points[nodes[1]] - points[nodes[0]]).T
            for i in range(dimension):
                for f in sums.keys() & flows.keys():
                    sums[f][:, i] += sum(self._by_node(end, flows[f] * along[i]) for end in nodes)
                for j in range(dimension if moments else 0):
                    moment = sum(self._by_node(end, flows[None] * along[i] * along[j]) for end in nodes)
                    for f in moments.keys() & flows.keys():
                        moments[f][:, i, j] += moment
        for f, moment in moments.items():
            padding = 1e-12 * np.trace(moment, axis1=1, axis2=2) + 1e-200
            inverse = np.linalg.inv(moment + padding[:, None, None] * np.eye(dimension))
            self._inverse_moments[f] = next(
                (m for m in self._inverse_moments.values() if np.array_equal(m, inverse)), inverse
            )
        vectors = {_VECTORS[f]: np.einsum("nij,nj->ni", self._inverse_moments[f], sums[f]) for f in fields}
        return {name: vector @ np.eye(3)[list(self._mesh.axes)] for name, vector in vectors.items()}
