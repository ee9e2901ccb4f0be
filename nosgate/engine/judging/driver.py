"""Run judges over traffic. It cuts the traffic where a device must learn afresh, the clock leaps, or nothing is observed."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from nosgate.basics.arrays import Array
from nosgate.basics.clock import DAY_US, LEAST_GAP_MINUTES, MINUTE_US, NEVER, SECOND_US, WINDOW_US
from nosgate.engine.identity.knowledge import Split
from nosgate.engine.judging.devices import DeviceJudge
from nosgate.engine.judging.interface import Finding, Judge, Traffic
from nosgate.settings.model import Settings
from nosgate.settings.values import parse_relearn

# A longer silence means that the clock was set, as when a router gets the time after booting.
_CLOCK_WAS_SET_US = 30 * DAY_US
# Only so much of a gap counts as learning. On a live link, any silence may turn out to be one.
_COUNTED_SILENCE_US = 15 * MINUTE_US
UNSET = -NEVER
Cut = tuple[int, Callable[[], None]]  # a whole second, and what happens then


class Driver:
    STATE = ("judges", "first_window", "burn_in_end", "window", "observed_us")

    def __init__(self, judges: Mapping[str, Judge], settings: Settings) -> None:
        self.judges = dict(judges)
        self.first_window = self.burn_in_end = self.window = UNSET
        self.observed_us = UNSET * WINDOW_US  # when traffic was last recorded
        self._relearning = [parse_relearn(entry) for entry in settings.alerts.relearn]
        self.given_profiles: dict[int, str] = {}  # the owner's, by device
        self._has_given_profiles = False
        # A burn-in that is a share of the input already has any silence in it.
        self._counts_observed_time = isinstance(settings.calibration.burn_in, str)

    @property
    def has_started(self) -> bool:
        return self.first_window != UNSET

    def start(self, first_window: int, burn_in_end: int) -> None:
        """A baseline is dated before time 0. With one, burn-in lasts until the first traffic after it."""
        self.first_window = self.window = first_window
        self.burn_in_end = burn_in_end if first_window >= 0 else 0
        self.observed_us = first_window * WINDOW_US
        for judge in self.judges.values():
            judge.start(first_window * WINDOW_US, self.burn_in_end * WINDOW_US)

    def step(
        self,
        traffic: Traffic,
        owners_of: Callable[[str], Array],
        clock_offset_us: int = 0,
        observed_us: Array | None = None,
        splits: Iterable[Split] = (),
    ) -> list[Finding]:
        """`owners_of` gives the devices that have an address, for `alerts.relearn`.

        `observed_us` are the sorted moments of all traffic, also of some that is still ahead. Learning then counts only that time.
        """
        times_us, now_us = traffic.times_us, self.window * WINDOW_US
        if not len(times_us) and traffic.progress is None and traffic.end_us - now_us > _CLOCK_WAS_SET_US:
            return []  # only the next packet can tell where the clock has gone

        def relearn(address: str) -> None:
            self.relearn(owners_of(address))

        cuts = self._leaps(times_us)
        if observed_us is not None and self._counts_observed_time:
            cuts += self._silences(observed_us, traffic.end_us, [moment_us for moment_us, _ in cuts])
        cuts += [
            (moment_us + clock_offset_us, functools.partial(relearn, address))
            for address, moment_us in self._relearning
            if now_us <= moment_us + clock_offset_us < traffic.end_us
        ]
        cuts += [(max(at_us, _floored(now_us)), functools.partial(self._split, np.array(ids))) for at_us, ids in splits]
        findings = []
        for moment_us, act in sorted(cuts, key=lambda cut: cut[0]):
            before, traffic = traffic.split(moment_us)
            findings += self._advance(before)
            act()
        return findings + self._advance(traffic)

    def _leaps(self, times_us: Array) -> list[Cut]:
        before_us = np.append(self.window * WINDOW_US, times_us[:-1])[: len(times_us)]
        rows = np.flatnonzero(
            (times_us - before_us > _CLOCK_WAS_SET_US) & (self._counts_observed_time | (before_us < 0))
        )
        spans_us = [(_floored(before_us[row]) + SECOND_US, _floored(times_us[row])) for row in rows]
        return [(from_us, functools.partial(self._skip, from_us, to_us)) for from_us, to_us in spans_us]

    def _silences(self, observed_us: Array, end_us: int, leaps_us: list[int]) -> list[Cut]:
        """The last may go on in the next step. A leap takes over from a silence that it lies in."""
        now_us = _floored(self.window * WINDOW_US)
        first, stop = np.searchsorted(observed_us, [self.observed_us, end_us])
        edges_us = np.concatenate([[self.observed_us], observed_us[first:stop], [end_us]])
        broken_us = np.append(edges_us[1:-1], observed_us[stop] if stop < len(observed_us) else NEVER * WINDOW_US)
        self.observed_us, cuts = int(edges_us[-2]), list[Cut]()
        for row in np.flatnonzero(broken_us - edges_us[:-1] > LEAST_GAP_MINUTES * MINUTE_US):
            from_us = max(_floored(edges_us[row]) + _COUNTED_SILENCE_US, now_us)
            to_us = min([_floored(edges_us[row + 1]), *(leap_us for leap_us in leaps_us if leap_us >= from_us)])
            if 0 <= from_us < to_us:
                cuts.append((from_us, functools.partial(self._postpone, to_us)))
        return cuts

    def finish(self, rest: Traffic, last_us: int) -> list[Finding]:
        """The input has ended at `last_us`. `rest` has the connections of a last second that it left unfinished."""
        findings = (finding for judge in self.judges.values() for finding in judge.finish(rest, last_us))
        return [finding for finding in findings if finding.start_us >= 0]

    def _skip(self, from_us: int, to_us: int) -> None:
        """The time between did not pass, so it does not count as learning."""
        self._postpone_burn_in(from_us, to_us)
        self.window = max(self.window, to_us // WINDOW_US)
        for judge in self.judges.values():
            judge.skip(from_us, to_us)

    def _postpone(self, to_us: int) -> None:
        if (from_us := _floored(self.window * WINDOW_US)) < to_us:  # or else a leap has skipped that time
            self._postpone_burn_in(from_us, to_us)
            for judge in self.judges.values():
                judge.postpone(from_us, to_us)

    def _postpone_burn_in(self, from_us: int, to_us: int) -> None:
        if 0 <= from_us < self.burn_in_end * WINDOW_US:
            self.first_window += (to_us - from_us) // WINDOW_US
            self.burn_in_end += (to_us - from_us) // WINDOW_US

    def start_afresh(self, name: str, burn_in_windows: int) -> None:
        """For a judge that joins the others, or whose memory no longer holds."""
        self.judges[name].start(self.window * WINDOW_US, (self.window + burn_in_windows) * WINDOW_US)

    def resize_burn_in(self, windows: int) -> None:
        """While it is not over. If it has already lasted that long, it ends with the next second."""
        self.burn_in_end = max(self.first_window + windows, self.window + SECOND_US // WINDOW_US)
        for judge in self.judges.values():
            judge.move_burn_in_end(self.burn_in_end * WINDOW_US)

    def relearn(self, device_ids: Array) -> None:
        for judge in self.judges.values():
            judge.relearn(device_ids)

    def forget(self, device_ids: Array) -> None:
        for judge in self.judges.values():
            judge.forget(device_ids)
        for device_id in device_ids.tolist():
            self.given_profiles.pop(device_id, None)

    def _split(self, device_ids: Array) -> None:
        """Their habits were mixed up. They are still what their owner said."""
        given = dict(self.given_profiles)
        self.forget(device_ids)
        self.give_profiles(given)

    def give_profiles(self, given: dict[int, str]) -> None:
        """From now on, these are all that the owner has set."""
        for judge in self._device_judges:
            # A judge from a saved state may have some that have been taken back since.
            restored = () if self._has_given_profiles else range(len(judge.devices))
            for device_id in {*restored, *(key for key, _ in given.items() ^ self.given_profiles.items())}:
                judge.set_profile(device_id, given.get(device_id))
        self.given_profiles, self._has_given_profiles = given, True

    def profiles(self, device_ids: Array) -> Sequence[str | None]:
        """Detectors of single flows take no device for anything."""
        judges = self._device_judges
        return judges[0].profiles(device_ids) if judges else list(map(self.given_profiles.get, device_ids.tolist()))

    @property
    def _device_judges(self) -> list[DeviceJudge]:
        return [judge for judge in self.judges.values() if isinstance(judge, DeviceJudge)]

    def _advance(self, traffic: Traffic) -> list[Finding]:
        if traffic.end_us < self.window * WINDOW_US:  # a moment inside time that was skipped
            return []
        self.window = traffic.end_us // WINDOW_US
        findings = (finding for judge in self.judges.values() for finding in judge.step(traffic))
        return [finding for finding in findings if finding.start_us >= 0]  # a baseline is never reported


def _floored(ts_us: int) -> int:
    return int(ts_us) // SECOND_US * SECOND_US
