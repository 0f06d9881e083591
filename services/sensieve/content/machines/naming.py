"""Says of a machine's flagged rows which channels are to blame, and how far off the worst is."""

from collections.abc import Sequence

import numpy as np

from sensieve.core.arrays import Array
from sensieve.detectors.machines.fitting import Fitted
from sensieve.detectors.machines.relations import Relations
from sensieve.protocol.candidates import Detail

MOST_NAMED = 3
NAMED_SHARE = 0.25  # a channel is named if it contributes this share of what the worst does
MISSING_CONTRIBUTION = -1.0  # that of a missing channel, which so comes last and is never named


class ChannelNamer:
    """Names channels for one fitted model. A *column* is a channel's place among those that the model judges."""

    def __init__(self, fitted: Fitted, channel_names: Sequence[str]) -> None:
        """`channel_names` are those of all the machine's channels."""
        self._fitted = fitted
        self._relations = Relations(fitted.arrays["precision"])
        self.names = [channel_names[channel] for channel in fitted.channels]  # by column

    def explain(self, verdicts: Array, rows: Array, standardised: Array, contributions: Array) -> dict[int, Detail]:
        """Return the details of each flagged row, by its index. The arguments have an entry for each row.

        A flagged row's verdict gets the value of its worst channel, and what the other channels suggest for that.
        """
        flagged = np.flatnonzero(verdicts["score"] >= 1)
        if not len(flagged):
            return {}
        standardised = standardised[flagged]
        missing = np.isnan(standardised)
        contributions = np.where(missing, MISSING_CONTRIBUTION, contributions[flagged])
        rankings = np.argsort(-contributions, axis=1, kind="stable")[:, :MOST_NAMED]

        worst_columns = rankings[:, 0]
        worst_channels = np.array(self._fitted.channels)[worst_columns]
        values = rows[flagged, worst_channels]
        deviations = self._deviations(standardised, worst_columns)
        verdicts["value"][flagged] = values
        verdicts["expected"][flagged] = values - deviations
        verdicts["deviation"][flagged] = deviations

        details = {}
        for index, ranking, of_row, missing_count in zip(
            flagged.tolist(), rankings.tolist(), contributions.tolist(), missing.sum(axis=1).tolist(), strict=True
        ):
            details[index] = Detail(channels=self._named(ranking, of_row), missing=missing_count)
        return details

    def _deviations(self, standardised: Array, columns: Array) -> Array:
        """Return how far one column of each row is from what the others suggest, in its channel's own unit."""
        residuals = self._relations.residuals(self._relations.complete(standardised))
        of_columns = residuals[np.arange(len(columns)), columns]
        return np.asarray(of_columns * self._fitted.arrays["unit"][columns])

    def _named(self, ranking: list[int], contributions: list[float]) -> list[str]:
        """Return the names of those of one row's highest columns that contribute enough, the worst first."""
        worst = ranking[0]
        least = NAMED_SHARE * contributions[worst]
        if least < 0:  # every channel is missing
            return []
        return [self.names[column] for column in ranking if contributions[column] >= least]
