"""Hypothesis strategies that several property tests share."""

from hypothesis import strategies as st

scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.just(10**400)
_KEYS = "name fields tags timestamp metrics n v t bn bt bver value sensorId ts site timezone meta at payload points"
documents = st.recursive(
    scalars | st.sampled_from(["\ud800", "1e999", "2026-01-05", "0001-01-01T00:00+05:00"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(_KEYS.split()), inner, max_size=6),
    max_leaves=12,
)


@st.composite
def damaged(draw, records):
    data = bytearray(draw(records))
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, max(len(data) - 1, 0)))
        data[place : place + draw(st.integers(0, 2))] = draw(st.binary(max_size=2))
    return bytes(data)
