"""The machine that nosgate runs on here: its clock is the story's, nothing sleeps, and a command can be killed."""

import contextlib
import importlib
import os
import select
import shutil
import sys
import threading
import time
from unittest import mock

from stand_ins import STAND_INS

from nosgate.cli.main import main
from nosgate.store.site_database import SiteDatabase
from simulation.story import DAY_S

KILLED = -9
_ARCHIVE_AGE_S = 3 * 365 * DAY_S
# Every module in these that looks at the time gets the machine's clock. The commands would import them too late for that.
_CLOCKED = ("nosgate.basics.clock", "nosgate.live.", "nosgate.sites.keeper")
_IMPORTED_LATE = ("nosgate.cli.watch", "nosgate.live.sources.log_folder")


class _Killed(BaseException):
    pass


class Clock:
    """Stands in for the module `time`."""

    def __init__(self, story):
        self._begins_s, self.story_s = story.begins_s + story.is_archive * _ARCHIVE_AGE_S, 0.0

    def reach(self, story_s):
        self.story_s = max(self.story_s, float(story_s))

    def sleep(self, _seconds):
        """Only the story moves the clock."""

    def time(self):
        return self._begins_s + self.story_s

    monotonic = time

    def time_ns(self):
        return int(self.time() * 1e9)

    def __getattr__(self, name):
        return getattr(time, name)


class Machine:
    def __init__(self, story, folder):
        self.clock, self.data = Clock(story), folder / "data"
        self.transcript = folder / "transcript.txt"  # the commands, and all that they printed
        self._at_death = folder / "data-at-death"
        self._fatal_kind, self._writes_left = None, 0

    def run(self, *words):
        """One command on the site `home`, in this process. Gives its exit code, or KILLED."""
        words = [*map(str, words), "--site", "home", "--data", str(self.data)]
        with self.transcript.open("a") as transcript, self._in_place():
            print(f"\n[{self.clock.story_s / 3600:.3f} h] nosgate", *words, file=transcript)
            with contextlib.redirect_stdout(transcript), contextlib.redirect_stderr(transcript):
                try:
                    code = main(words)
                except _Killed:
                    code = KILLED
                self._fatal_kind = None
                print("Exit code", code)
        if code == KILLED:
            shutil.rmtree(self.data)
            self._at_death.rename(self.data)
        return code

    def doom(self, events):
        """If one of these is a kill, the command dies just before the write that it names."""
        for event in events:
            if event.kind.startswith("kill at "):
                self._fatal_kind, self._writes_left = event.kind.removeprefix("kill at "), event.size

    @property
    def is_doomed(self):
        return self._fatal_kind is not None

    def kill(self):
        """The data folder is put back as it is now, so whatever nosgate tidies on its way out is undone, as with `kill -9`."""
        self._fatal_kind = None
        shutil.copytree(self.data, self._at_death)
        raise _Killed

    def _mortal(self, kind, write, is_write=lambda *_: True):
        def counted(*arguments, **options):
            # The threads that send messages keep their own pace, and would make a seed play differently each time.
            is_counted = threading.current_thread() is threading.main_thread()
            if self._fatal_kind == kind and is_counted and is_write(*arguments):
                self._writes_left -= 1
                if not self._writes_left:
                    self.kill()
            return write(*arguments, **options)

        return counted

    @contextlib.contextmanager
    def _in_place(self):
        for name in _IMPORTED_LATE:
            importlib.import_module(name)
        clocked = [name for name in sys.modules if name.startswith(_CLOCKED) and "time" in vars(sys.modules[name])]
        real_select = select.select
        stand_ins = {f"{name}.time": self.clock for name in clocked} | {
            "select.select": lambda reading, writing, failing, _wait_s=0: real_select(reading, writing, failing, 0),
            "os.replace": self._mortal("rename", os.replace),
            "os.unlink": self._mortal("delete", os.unlink, lambda path, *_: os.path.lexists(path)),
            "nosgate.store.site_database.SiteDatabase.run": self._mortal(
                "commit", SiteDatabase.run, lambda _, statement, *_values: statement == "COMMIT"
            ),
            **STAND_INS,
            # The hourly look for leads is a process of its own.
            "nosgate.sites.keeper._REVIEW_EVERY_S": float("inf"),
        }
        with contextlib.ExitStack() as stack:
            for name, stand_in in stand_ins.items():
                stack.enter_context(mock.patch(name, stand_in))
            yield
