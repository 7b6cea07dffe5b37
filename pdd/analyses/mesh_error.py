"""The mesh's error in a table, from the same table on a coarser or a finer mesh."""

import numpy as np

from pdd.deck.analyses import Analysis, Dc, Trace, Transient
from pdd.deck.model import Model

Table = dict[str, np.ndarray]

# Smooth errors fall as the spacing squared, and those of a contact's edge as the spacing itself. With an order between
# the two, the estimate is at most 1.5 times too large or twice too small.
_ORDER = np.log2(3)
_NEGLIGIBLE_CURRENT = 1e-6  # of the largest in its row
_LEAST_CURRENT = 1e-35  # A: the density floor's own leak is not far below
_LEAST_RISE, _LEAST_VOLTAGE = 0.01, 0.025  # K and V: a smaller one is measured against this
_OF_PEAK = 0.1  # what swings through zero in time is measured against this share of its peak
_OF_LARGEST = 0.01  # and an admittance against this share of the largest in its row
_CURVE_SAMPLES = 200  # between two rows of a trace


def scales(model: Model, table: Table) -> Table:
    """By column and row, what an error is relative to; infinite where it does not count."""
    names = [name for name, contact in model.contacts.items() if contact.is_electrical]
    rise, found = np.abs(table["T_max"] - model.physics.temperature), {}
    if names:
        voltages, currents = (np.array([table[f"{kind}_{name}"] for name in names]) for kind in "VI")
        is_driven = (np.ptp(voltages, axis=0) > 0) | (rise > _LEAST_RISE) | ("time" in table or bool(model.generation))
        least = np.maximum(_NEGLIGIBLE_CURRENT * np.abs(currents).max(axis=0), _LEAST_CURRENT)
        for name, voltage, current in zip(names, np.abs(voltages), np.abs(currents), strict=True):
            found[f"I_{name}"] = np.where(is_driven & (current >= least), current, np.inf)
            found[f"V_{name}"] = np.maximum(voltage, _LEAST_VOLTAGE)
    if model.physics.self_heating:
        found["T_max"] = np.where(rise > _LEAST_RISE / 100, np.maximum(rise, _LEAST_RISE), np.inf)
    found |= {name: np.abs(table[name]) + 1e-30 for name in ("Z_th", "P_light") if name in table}
    if "time" in table:
        found = {
            name: np.maximum(size, _OF_PEAK * size.max(where=np.isfinite(size), initial=0))
            for name, size in found.items()
        }
    if "frequency" in table:
        omega, pairs = 2 * np.pi * table["frequency"], [f"{i}_{j}" for i in names for j in names]
        sizes = np.array([np.hypot(table[f"G_{pair}"], omega * table[f"C_{pair}"]) for pair in pairs])
        for pair, size in zip(pairs, np.maximum(sizes, _OF_LARGEST * sizes.max(axis=0)) + 1e-300, strict=True):
            found |= {f"G_{pair}": size, f"C_{pair}": size / omega}
    return found


def _nearest_on_curve(model: Model, contact: str, fine: Table, coarse: Table) -> Table:
    """A trace's rows differ from mesh to mesh, so each is compared with the nearest point of the other curve."""
    from scipy.interpolate import CubicSpline

    names = [name for name in coarse if name[:2] in ("V_", "I_") or name == "T_max"]
    sizes = scales(model, fine)
    units = np.array([sizes.get(name, np.ones(1)).min(initial=1.0) for name in names])
    origin = np.array([model.physics.temperature * (name == "T_max") for name in names])
    ours, theirs = (np.arcsinh((np.array([t[name] for name in names]).T - origin) / units) for t in (fine, coarse))
    plane = [names.index(f"{kind}_{contact}") for kind in "VI"]
    length = np.r_[0, np.cumsum(np.linalg.norm(np.diff(theirs[:, plane], axis=0), axis=1))]
    length, distinct = np.unique(length, return_index=True)
    if len(length) < 2:
        return coarse
    curve, found = CubicSpline(length, theirs[distinct]), []
    steps = np.r_[2 * length[0] - length[1], length, 2 * length[-1] - length[-2]]
    for row in ours:
        k = np.linalg.norm(theirs[distinct][:, plane] - row[plane], axis=1).argmin()
        near = steps[[k, k + 2]]
        for _ in range(2):
            places = np.linspace(*near, _CURVE_SAMPLES)
            best = np.linalg.norm(curve(places)[:, plane] - row[plane], axis=1).argmin()
            near = places[np.clip([best - 1, best + 1], 0, len(places) - 1)]
        found.append(curve(places[best]))
    return dict(zip(names, (np.sinh(found) * units + origin).T, strict=True))


def _aligned(fine: Table, coarse: Table) -> Table:
    """Where a limit or the time steps make the rows differ. Those that the other mesh lacks count as equal."""
    from scipy.interpolate import PchipInterpolator

    found, count = {name: values.copy() for name, values in fine.items()}, len(coarse["T_max"])
    for name in found.keys() & coarse.keys():
        if "time" in fine and count > 1:
            is_known = (coarse["time"][0] <= fine["time"]) & (fine["time"] <= coarse["time"][-1])
            found[name][is_known] = PchipInterpolator(coarse["time"], coarse[name])(fine["time"][is_known])
        else:
            shared = min(count, len(fine["T_max"])) - 1
            found[name][:shared], found[name][-1] = coarse[name][:shared], coarse[name][-1]
    return found


def differences(model: Model, analysis: Analysis, fine: Table, coarse: Table) -> Table:
    """Relative, by column, for the rows that both have. Voltages that were given are left out."""
    if not (fine and coarse):
        return {}
    if isinstance(analysis, Trace):
        coarse = _nearest_on_curve(model, analysis.contact, fine, coarse)
    elif isinstance(analysis, Dc | Transient) and (analysis.until or analysis.rows() is None):
        coarse = _aligned(fine, coarse)
    count, found = min(len(fine["T_max"]), len(coarse["T_max"])), {}
    for name, size in scales(model, fine).items():
        change = np.abs(fine[name][:count] - coarse[name][:count]) / size[:count]
        if not name.startswith("V_") or change.max() > 1e-9:
            found[name] = change
    return found


def mesh_errors(model: Model, analysis: Analysis, fine: Table, coarse: Table, levels: int = 1) -> Table:
    """Of the first table's mesh, which has the second's spacings halved this many times, or doubled if negative."""
    divisor = abs(2 ** (_ORDER * levels) - 1)
    return {name: change / divisor for name, change in differences(model, analysis, fine, coarse).items()}
