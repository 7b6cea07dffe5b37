"""The last state in a result folder, from which a run on any mesh may start."""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from pdd._parallel import Communicator, together
from pdd.analyses.transfer import Snapshot
from pdd.deck.analyses import Setting
from pdd.deck.model import Model
from pdd.deck.settings import Schedule
from pdd.equations.state import FERMI
from pdd.errors import InputError
from pdd.mesh.cells import Cells, axes_of
from pdd.mesh.interpolation import Donor
from pdd.results import CHECKPOINT
from pdd.results.checkpoint import verified_record
from pdd.results.stored import open_folder
from pdd.results.xdmf import blocks_in_order


class Start(NamedTuple):
    donor: Donor
    regions: np.ndarray  # the stored number of each of the deck's regions, or -1
    snapshot: Snapshot  # with the terminals of the deck's contacts
    settings: dict[str, Setting]


def shared_start(comm: Communicator, folder: Path, model: Model, axes: tuple[int, ...], is_opening: bool) -> Start:
    """Collective. The first rank reads the stored mesh and its values, and the others get none of them.

    The state is the last one, or else the one that the run opened with, which a case of a scan keeps.
    """
    with together(comm):
        start = _read_start(folder, model, axes, "opening" if is_opening else "present") if comm.rank == 0 else None
    nothing = Donor(np.zeros((0, 3)), [], np.zeros(0, int))
    rest = comm.bcast(
        start and start._replace(donor=nothing, snapshot=start.snapshot._replace(sites=start.snapshot.sites[:0]))
    )
    return start or rest


def _read_start(folder: Path, model: Model, axes: tuple[int, ...], which: str) -> Start:
    """Regions and contacts are matched by name."""
    mesh = open_folder(folder)._store.mesh()
    if axes_of(mesh["points"]) != axes:
        raise InputError(f"{folder}: its mesh extends along other axes than this deck's; start from one that is alike")
    try:
        with h5py.File(folder / CHECKPOINT, locking=False) as file:
            record, sites = verified_record(file), file[which][:]
            drives = record["state"]["drives" if which == "present" else which]
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{folder / CHECKPOINT}: is missing or damaged, so no run can start from it") from None
    shapes = blocks_in_order(mesh)
    regions = np.split(mesh["region"], np.cumsum([len(mesh[shape]) for shape in shapes])[:-1])
    donor = Donor(
        mesh["points"],
        [Cells(shape, mesh[shape], region) for shape, region in zip(shapes, regions, strict=True)],
        np.arange(len(mesh["points"])),
    )
    old_regions, old_contacts = list(record["deck"]["regions"]), list(record["deck"]["contacts"])
    terminals, settings = np.zeros((len(model.contacts) + bool(model.heat_sources), sites.shape[1])), {}
    for k, (name, contact) in enumerate(model.contacts.items()):
        if name in old_contacts:
            terminals[k] = record["terminals"][which][old_contacts.index(name)]
        if name in old_contacts and contact.is_electrical:
            on_voltage, on_current, value = drives[old_contacts.index(name)]
            if not (on_voltage or on_current):  # a circuit drove it
                on_voltage, value = 1, terminals[k, FERMI]
            if name not in model.wiring.wired:
                settings[name] = (
                    Setting(voltage=value) if on_voltage or contact.type == "gate" else Setting(current=value)
                )
    sources = dict(zip(record.get("sources", ()), drives[len(old_contacts) :], strict=True))
    for source in model.wiring.sources.values():
        if source.name in sources and bool(sources[source.name][0]) == (source.setting.current is None):
            settings[source.name] = Setting(
                **{"voltage" if sources[source.name][0] else "current": sources[source.name][2]}
            )
    lumped = np.array(record.get("lumped", {}).get(which, []))
    if which == "opening":  # no setting may be left over that a run from equilibrium would not have
        first = model.analysis[0]
        named = {*first.bias, *getattr(first, "waveform", ())}
        named |= {sweep.contact for key in ("sweep", "family") if (sweep := getattr(first, key, None))}
        bias = Schedule(model, 0).bias
        settings = {name: setting if name in named else bias.get(name, setting) for name, setting in settings.items()}
    numbers = np.array([old_regions.index(name) if name in old_regions else -1 for name in model.regions])
    return Start(donor, numbers, Snapshot(sites, terminals, lumped), settings)
