"""A job for each of the browser's tabs."""

import threading
import time

from deconv.ui.web.inputs import Inputs
from deconv.ui.web.job import Job

_SILENT_SECONDS = 150  # a tab in the background still calls once a minute
_KEPT = 2  # of the tabs that have fallen silent, in case they wake


class Tabs:
    """The first tab takes over the job with no name, which starts before the browser does."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self._lock = inputs, threading.Lock()
        self._jobs, self._heard = dict[str, Job](), dict[str, float]()

    def __getitem__(self, name: str) -> Job:
        with self._lock:
            if name not in self._jobs:
                self._forget_closed()
                self._jobs[name] = self._jobs.pop("", Job(self.inputs))
            self._heard[name] = time.monotonic()
            return self._jobs[name]

    def _forget_closed(self) -> None:
        """Each holds a picture and its result."""
        latest = time.monotonic() - _SILENT_SECONDS
        silent = [name for name in self._jobs if self._heard[name] < latest]
        for name in sorted(silent, key=self._heard.__getitem__)[:-_KEPT]:
            if session := self._jobs.pop(name).session:
                session.cancel()

    def close(self) -> None:
        sessions = [job.session for job in self._jobs.values() if job.session]
        for session in sessions:
            session.cancel()
        for session in sessions:
            session.join(30)  # torch aborts if Python ends in the middle of its work
