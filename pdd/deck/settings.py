"""What the contacts and sources are held at, as the deck has it, at any moment of a run."""

from pdd.deck.analyses import Dc, Setting, Transient
from pdd.deck.model import Model

Settings = dict[str, Setting]


def waveform_settings(analysis: Transient, time: float) -> Settings:
    return {name: Setting(**{waveform.drive: waveform(time)}) for name, waveform in analysis.waveform.items()}


class Schedule:
    """Of one analysis. Where a trace or a limit has ended an earlier one, the deck does not tell."""

    def __init__(self, model: Model, index: int) -> None:
        self._analysis, self._holds = model.analysis[index], [source for source in model.wiring.driven if source.held]
        free = [(name, c) for name, c in model.contacts.items() if c.is_electrical and name not in model.wiring.wired]
        self.bias = {name: Setting(voltage=contact.voltage) for name, contact in free}
        for earlier in model.analysis[:index]:
            self.bias |= earlier.bias
            for sweep in filter(None, (earlier.family, earlier.sweep) if isinstance(earlier, Dc) else ()):
                self.bias |= sweep.settings()[-1]
            self.bias |= waveform_settings(earlier, earlier.times[-1]) if isinstance(earlier, Transient) else {}
        self.bias |= self._analysis.bias
        sweeps = (getattr(self._analysis, key, None) for key in ("family", "sweep"))
        rows: list[list[Settings]] = [sweep.settings() if sweep else [{}] for sweep in sweeps]
        self._curves, self._points = rows

    def at_point(self, index: int) -> Settings:
        """Of a sweep; or the steady state from which any other analysis starts."""
        if isinstance(self._analysis, Transient):
            return self.at_time(0.0) | {hold.name: hold.held for hold in self._holds if hold.held}
        curve, place = divmod(index, len(self._points))
        return self.bias | self._curves[min(curve, len(self._curves) - 1)] | self._points[place]

    def at_time(self, time: float) -> Settings:
        assert isinstance(self._analysis, Transient)
        released = {hold.name: hold.released for hold in self._holds if hold.released}
        return self.bias | waveform_settings(self._analysis, time) | released
