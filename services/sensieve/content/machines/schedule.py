"""When a machine's model is fitted, and when a fault has lasted so long that the machine is learned afresh.

A fit begins at one row and takes effect at a later one, both fixed by the rows alone. So it can run in the background,
and a replay gives the same scores however long it takes. The rows between are the fit's *lead*. A model that is quick
to fit has none.
"""

from typing import NamedTuple

from sensieve.config.settings import MachineRule
from sensieve.content.machines.progress import Progress
from sensieve.core.times import NEVER, parse_duration

LEAD_SHARE = 0.1  # of the rows so far
SHORTEST_LEAD = 30  # rows
LONGEST_LEAD = 600
LEAD_PARTS = 4  # whatever the above say, a lead is at most the rows so far over this
FEWEST_NEW_ROWS = 30  # however long it has been, a fit needs something new to learn from
SHORTEST_SHIFT = 1000  # rows; a fault that has lasted for so many, and for the rule's `refit`, is a shift


class Deadline(NamedTuple):
    """A count of rows and a time. It is reached when either of them is. NEVER stands for neither."""

    rows: int
    time: int


class FitSchedule:
    """The schedule of one rule. It holds settings only, and changes no `Progress`.

    With the default warm-up of 400 rows, a slow model's first fit begins at row 360 and takes effect at row 400:

    >>> schedule = FitSchedule(MachineRule(name="pump"), slow_to_fit=True)
    >>> schedule.is_fit_due(Progress(rows=359), time=0)
    False
    >>> schedule.is_fit_due(Progress(rows=360), time=0)
    True
    >>> schedule.takes_effect(Progress(rows=360))
    400
    """

    def __init__(self, rule: MachineRule, *, slow_to_fit: bool) -> None:
        self._warmup = rule.warmup  # rows, or a duration
        self._refit = NEVER if rule.refit == "never" else parse_duration(rule.refit)
        self._slow_to_fit = slow_to_fit

    def is_fit_due(self, progress: Progress, time: int) -> bool:
        """Tell whether a fit begins before the next row, which has this time."""
        if progress.takes_effect or progress.rows < _earliest_fit(progress):
            return False
        deadline = self._next_fit(progress)
        return progress.rows >= deadline.rows or time >= deadline.time

    def takes_effect(self, progress: Progress) -> int:
        """Return the count of rows at which a fit that begins now takes effect. It is never 0."""
        if not progress.warm and isinstance(self._warmup, int) and progress.rows < self._warmup:
            return self._warmup
        return max(progress.rows + self._lead(progress.rows), 1)

    def is_shift(self, progress: Progress, time: int) -> bool:
        """Tell whether, by this time, the machine has been unhealthy for so long that this is its new normal."""
        unhealthy_rows = progress.rows - progress.healthy_rows
        return unhealthy_rows >= SHORTEST_SHIFT and time - progress.healthy_time >= self._refit

    def next_check(self, progress: Progress) -> Deadline:
        """Return a deadline before which no fit begins or takes effect, and no shift is found.

        The rows up to it can be judged in one call.
        """
        if progress.takes_effect:
            fit = Deadline(rows=progress.takes_effect, time=NEVER)
        elif progress.rows < _earliest_fit(progress):
            fit = Deadline(rows=_earliest_fit(progress), time=NEVER)
        else:
            fit = self._next_fit(progress)

        if progress.rows - progress.healthy_rows < SHORTEST_SHIFT:
            shift = Deadline(rows=progress.healthy_rows + SHORTEST_SHIFT, time=NEVER)
        else:  # only the time is lacking, unless this fault ends and another begins
            shift = Deadline(rows=progress.rows + SHORTEST_SHIFT, time=progress.healthy_time + self._refit)
        return Deadline(rows=min(fit.rows, shift.rows), time=min(fit.time, shift.time))

    def _next_fit(self, progress: Progress) -> Deadline:
        """Return when the next fit begins: for the end of the warm-up, then when the rows double or after `refit`."""
        if progress.warm:
            doubled = NEVER if self._refit == NEVER else 2 * progress.fit_began_rows
            return Deadline(rows=doubled, time=progress.fit_began_time + self._refit)
        if isinstance(self._warmup, int):
            return Deadline(rows=self._warmup - self._lead(self._warmup), time=NEVER)
        return Deadline(rows=NEVER, time=progress.began + parse_duration(self._warmup))

    def _lead(self, rows: int) -> int:
        """Return how many rows a fit has before it is needed, after so many."""
        if not self._slow_to_fit:
            return 0
        lead = max(int(LEAD_SHARE * rows), SHORTEST_LEAD)
        return min(lead, LONGEST_LEAD, rows // LEAD_PARTS)


def _earliest_fit(progress: Progress) -> int:
    """Return the count of rows before which no fit begins."""
    return progress.fit_began_rows + FEWEST_NEW_ROWS
