"""The search for the hyper-parameters that explain a series best."""

from functools import partial

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.limits import LARGEST_VALUE
from sensieve.forecasting import transitions
from sensieve.forecasting.gpr.model import MODEL, SETTING_COUNT, WINDOW
from sensieve.forecasting.gpr.process import SEARCH_OFFSET, costs

FEWEST_ROWS = 5
MOST_EVALUATIONS = 10_000
LEAST_GAIN = 0.01  # of the log likelihood; a round of the modified search that gains no more is its last
WIDEST_RATIO = 1e12  # values that lie further apart than this are not transformed


def fit(times: Array, values: Array, optimiser: str) -> Array:
    """Return an array of one MODEL row, which maximises the marginal likelihood (equation 9) of the latest values.

    `optimiser` is "msta", "sta" or "gradient". With too few values, or equal ones, the row is all zeros.
    """
    times = times[-WINDOW:]
    values = values[-WINDOW:]
    model = np.zeros(1, MODEL)
    if len(values) < FEWEST_ROWS or values.min() == values.max():
        return model

    _choose_unit(model, values)
    best = _minimise(partial(costs, model, times, values), optimiser)
    model["settings"] = best - SEARCH_OFFSET
    return model


def _choose_unit(model: Array, values: Array) -> None:
    """Set the transform's unit to the values' geometric mean, if they all have one sign and none is nearly zero."""
    sign = np.sign(values[0])
    sizes = values * sign
    least_size = max(sizes.max() / WIDEST_RATIO, 1 / LARGEST_VALUE)
    if sizes.min() > least_size:
        model["unit"] = sign * np.exp(np.log(sizes).mean())
        model["floor"] = (values / model["unit"]).min() / 2


def _minimise(objective: transitions.Objective, optimiser: str) -> Array:
    """Return the best point that this optimiser finds within the ranges of the settings."""
    middle = np.full(SETTING_COUNT, SEARCH_OFFSET, float)
    low = middle - 0.5
    high = middle + 0.5
    if optimiser == "gradient":
        from scipy.optimize import minimize

        def cost_at(point: Array) -> float:
            [cost] = objective(point[np.newaxis])
            return float(cost)

        result = minimize(cost_at, middle, method="L-BFGS-B", bounds=np.column_stack([low, high]))
        return np.asarray(result.x)

    search = transitions.Search(objective, low, high, seed=0)
    if optimiser == "sta":
        return search.plain(MOST_EVALUATIONS).best
    return search.modified(MOST_EVALUATIONS, LEAST_GAIN).best
