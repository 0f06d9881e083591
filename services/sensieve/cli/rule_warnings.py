"""Warnings of rules that could not do what they say, which `sensieve detect` gives after a run."""

import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.engines.in_process import InProcessEngine

MOST_WARNINGS = 10


def warnings_after(engine: InProcessEngine, config: Config) -> list[str]:
    """Return a warning for each rule that could not do what it says, up to MOST_WARNINGS."""
    warnings = [*_turbine_warnings(engine), *_machine_warnings(engine, config)]
    return warnings[:MOST_WARNINGS]


def _turbine_warnings(engine: InProcessEngine) -> list[str]:
    """Warn of each sensor under `power-curve` that had readings, and never a wind speed."""
    sensors = engine.content.sensors
    code = detectors.REGISTRY.index(PowerCurve)
    table = sensors.table.rows
    turbines = np.flatnonzero((table["detector"] == code) & (table["count"] > 0))
    wind_counts = sensors.states[code].rows["winds"][table["slot"][turbines]]
    return [
        f'"{sensors.table.ids[row]}" had no wind in its own rows or context; put it there, and in its covariates'
        for row in turbines[wind_counts == 0].tolist()
    ]


def _machine_warnings(engine: InProcessEngine, config: Config) -> list[str]:
    """Warn of machine rules that matched nothing, and of channels that are absent or were not used."""
    machines = engine.content.sensors.machines.by_name.values()
    warnings = []

    written_rules = config.machines[: len(config.settings.machines)]  # not those that --detector implies
    for rule in written_rules:
        if not any(machine.rule is rule for machine in machines):
            warnings.append(
                f'no sensor is a channel of the machine "{rule.name}"; '
                "see docs/learning/machines.md for how they are named"
            )

    for machine in machines:
        condition = machine.rule.condition
        if condition and condition.channel not in machine.channels:
            warnings.append(f'"{machine.name}" has no channel "{condition.channel}", so it counts as always running')
        if machine.progress.warm:
            unused = ", ".join(name for name in machine.channels if name not in machine.usual())
            if unused:
                warnings.append(f'"{machine.name}" is judged without {unused}: constant, 0 or 1, or often missing')
    return warnings
