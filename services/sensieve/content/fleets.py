"""The fleets of one partition. A sensor's row names its fleet by a code, which is an index into these."""

import numpy as np
from msgspec import msgpack

from sensieve.content.fleet_clock import CLOCK, CLOCK_MIGRATIONS, new_clocks
from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.core.times import NEVER


class Fleets:
    """Each fleet's name and clock."""

    def __init__(self, fields: Fields) -> None:
        self.names: list[str] = []
        self._clocks = new_clocks(0)  # with room for more
        if "clocks" in fields:
            self.names, packed = msgpack.decode(fields["clocks"], type=tuple[list[str], Packed])
            self._clocks = unpack(packed, CLOCK, CLOCK_MIGRATIONS)
            self.sweep_soon()  # the rules may have changed
        self._codes = {name: code for code, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self._codes

    @property
    def clocks(self) -> Array:
        """A CLOCK row for each fleet. It is valid until a fleet is added."""
        return self._clocks[: len(self.names)]

    def code(self, name: str) -> int:
        """Return a fleet's code. A new fleet is added."""
        if name not in self._codes:
            code = len(self.names)
            self._codes[name] = code
            self.names.append(name)
            if code == len(self._clocks):
                self._clocks = np.append(self._clocks, new_clocks(1 + code // 2))
        return self._codes[name]

    def keep_only(self, codes: Array) -> None:
        """Forget all other fleets. The new code of each is its index in `codes`."""
        self.names = [self.names[code] for code in codes.tolist()]
        self._clocks = self._clocks[codes]
        self._codes = {name: code for code, name in enumerate(self.names)}

    def sweep_soon(self) -> None:
        """Have the next sweep look at every fleet, whatever deadlines were known."""
        self._clocks["due"] = -NEVER

    def snapshot(self) -> Changes:
        return {"clocks": msgpack.encode((self.names, pack(self.clocks)))}
