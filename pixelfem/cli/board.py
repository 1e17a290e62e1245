"""Where the processes of one command post their reports, so that an interrupt loses none that is finished."""

import json
import os
import time
from typing import Any

import torch.distributed as dist

from pixelfem._utils.process import is_launched

_SECONDS_BETWEEN_LOOKS = 0.05


class Board:
    """Has a place for each of `count` jobs. Under torchrun the reports go to the launcher's store, which outlives the
    processes. A collective call would not do, since no signal interrupts it."""

    def __init__(self, count: int) -> None:
        self.rank, self.size, self._count = 0, 1, count
        self._reports: dict[int, Any] = {}
        self._store: Any = None
        if is_launched():
            store, self.rank, self.size = next(dist.rendezvous("env://"))
            self._store = dist.PrefixStore(f"pixelfem/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)

    @property
    def own_jobs(self) -> range:
        """The jobs of this process."""
        return range(self.rank, self._count, self.size)

    def post(self, job: int, report: Any) -> None:
        """Leaves a job's report, which must be fit for JSON."""
        self._reports[job] = report
        if self._store:
            self._store.set(str(job), json.dumps(report))

    def posted(self) -> list[Any]:
        """Returns the reports that are there, in the order of their jobs."""
        for job in range(self._count) if self._store else ():
            if job not in self._reports and self._store.check([str(job)]):
                self._reports[job] = json.loads(self._store.get(str(job)))
        return [self._reports[job] for job in sorted(self._reports)]

    def finished(self) -> list[Any]:
        """Waits for all the reports, and returns them."""
        for job in range(self._count):
            while job not in self._reports and not self._store.check([str(job)]):
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        return self.posted()
