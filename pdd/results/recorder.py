"""Keeps what a run produces: in a folder, or in memory if it has none."""

from typing import Any

import numpy as np

from pdd.analyses.readings import Foster, Network, Ranking, Reading
from pdd.assembly.device import Device
from pdd.assembly.nodal import UNITS, NodalFields
from pdd.deck.analyses import Analysis
from pdd.results.circuits import circuit_file
from pdd.results.folder import Folder
from pdd.results.hdf5 import Rows
from pdd.results.ordering import Ordering

_GAINS = {"cooling_gain": "K^2/W", "conduction_gain": "K/cm^3"}


def blank_record(analysis: Analysis) -> dict[str, Any]:
    """An analysis's entry in summary.json."""
    counts = dict.fromkeys(("points", "newton_iterations", "linear_iterations"), 0)
    figures = dict.fromkeys(("seconds", "current_balance", "energy_balance"), 0.0)
    extra: dict[str, Any] = {"turning_points": []} if analysis.type == "trace" else {}
    return {"type": analysis.type, "converged": False, **counts, **figures, "steps_by_row": [], "fields": [], **extra}


class Recorder:
    def __init__(self, device: Device, folder: Folder | None) -> None:
        self._device, self._folder = device, folder
        mesh = device.mesh.local
        self._ordering = Ordering(device.comm, mesh.node_number[: mesh.owned], device.mesh.nodes)
        self._nodal: NodalFields | None = None
        self.rows: dict[str, list[dict[str, float]]] = {}
        self.fields: dict[tuple[str, int], dict[str, Rows]] = {}

    def add(self, analysis: Analysis, record: dict[str, Any], reading: Reading, bias: str) -> None:
        """A row, and the fields of the solution that is loaded."""
        known_peak = record.get("peak", {"temperature": 0.0, "power": 0.0})
        is_hottest = (reading.row["T_max"], reading.power) > (known_peak["temperature"], known_peak["power"])
        if reading.has_new_fields and {"all": True, "last": reading.is_last, "hottest": is_hottest}.get(
            analysis.fields
        ):
            more = reading.extra.fields if isinstance(reading.extra, Ranking) else {}
            self._save_fields(analysis, record, record["points"], reading.row.get("time"), more)
        if isinstance(reading.extra, Ranking):
            record["ranking"] = reading.extra.parameters
        if reading.limit:
            record["limit"] = reading.limit
        if isinstance(reading.extra, Foster):
            record |= {
                "R_th": reading.extra.resistance,
                "foster": reading.extra.stages,
                "fit_error": reading.extra.error,
            }
        if self._folder and isinstance(reading.extra, Foster | Network):
            name, text = circuit_file(analysis.name, record["points"], reading.extra, bias)
            self._folder.write_text(name, lambda: text)
        if self._folder:
            self._folder.write_row(analysis.name, record["points"], reading.row)
        else:
            self.rows.setdefault(analysis.name, []).append(reading.row)
        for kind in ("current_balance", "energy_balance"):
            # A transient's reading has the worst of all rows so far already.
            record[kind] = max(record[kind] * (analysis.type != "transient"), getattr(reading, kind))
        record["instabilities"] = known = record.get("instabilities", [])
        known += [onset for onset in reading.instabilities if onset not in known]
        if reading.is_turning_point:
            record["turning_points"].append(reading.row)
        peak = {"temperature": reading.row["T_max"], "power": reading.power, "row": record["points"], "bias": bias}
        peak |= dict(zip(("position", "region"), reading.hot_spot, strict=True))
        record["peak"] = peak if is_hottest else known_peak
        if energies := {name[2:]: value for name, value in reading.row.items() if name.startswith("E_")}:
            record["energy"] = energies
        record["points"] += 1

    def _save_fields(
        self, analysis: Analysis, record: dict[str, Any], row: int, time: float | None, more: dict[str, np.ndarray]
    ) -> None:
        self._nodal = self._nodal or NodalFields(self._device)
        fields = {
            name: self._ordering.to_file(values, (UNITS | _GAINS)[name])
            for name, values in (self._nodal() | more).items()
        }
        outdated = [old for old, _ in record["fields"] if old != row and analysis.fields == "hottest"]
        record["fields"] = [e for e in record["fields"] if e[0] not in (row, *outdated)] + [
            (row, row if time is None else time)
        ]
        if self._folder:
            self._folder.write_fields(analysis.name, row, fields)
            self._folder.remove_fields(analysis.name, outdated)
        else:
            self.fields = {
                key: kept for key, kept in self.fields.items() if key[0] != analysis.name or key[1] not in outdated
            }
            self.fields[analysis.name, row] = fields

    def list_fields(self, analysis: Analysis, record: dict[str, Any]) -> None:
        """Rewrites the file that names all fields saved so far."""
        if self._folder:
            self._folder.write_series(analysis.name, record["fields"])
