import numpy as np

from sensieve.state import PAGE_BYTES, SensorTable, Table, size_of
from signals import saved

ROW = np.dtype([("level", "f8"), ("week", "f4", (300,))])


def test_rows_survive_saving_removal_and_reuse():
    table, store = SensorTable("t", ROW, {}), {}
    for start in range(0, 600, 100):
        rows = table.add([f"s{n}" for n in range(start, start + 100)])
        table.rows["level"][rows] = np.arange(start, start + 100)
        table.remove(table.find([f"s{start + 1}"]).tolist())
        table = SensorTable("t", ROW, saved(table, store))
    assert len(table) == 594
    assert all(table.rows["level"][row] == int(name[1:]) for name, row in table.row_of.items())
    [reused] = table.add(["new"])
    assert reused < 595
    assert table.rows["level"][reused] == 0


def test_rows_stored_before_a_field_was_added_still_open():
    table, store = Table("t", ROW, {}), {}
    table.allocate(50)
    table.rows["level"] = np.arange(50)
    wider = np.dtype([("extra", "i8"), *ROW.descr])
    for _ in range(2):
        table = Table("t", wider, saved(table, store))
        assert table.rows["level"].tolist() == list(range(50))
        assert not table.rows["extra"].any()


def test_a_large_table_keeps_its_rows_as_it_grows_and_saves_only_what_changed():
    table = Table("t", ROW, {})
    for _ in range(5):
        rows = table.allocate(12_000)
        table.rows["level"][rows] = rows
    assert table.rows["level"].tolist() == list(range(60_000))
    assert size_of(table.changes()) > 60_000 * ROW.itemsize
    table.touch(np.array([7, 50_000]))
    assert 2 * ROW.itemsize <= size_of(table.changes()) <= 2 * PAGE_BYTES
