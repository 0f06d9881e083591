import numpy as np
import pytest

from sensieve.core.state.fields import present, size_of
from sensieve.core.state.migrations import Added, LayoutError, Removed, Renamed, Reshaped, cut_or_pad
from sensieve.core.state.packing import unpack
from sensieve.core.state.table import PAGE_BYTES, SensorTable, StateTable, read_row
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


def test_a_large_table_keeps_its_rows_as_it_grows_and_saves_only_what_changed():
    table = StateTable("t", ROW, {})
    for _ in range(5):
        rows = table.allocate(12_000)
        table.rows["level"][rows] = rows
    assert table.rows["level"].tolist() == list(range(60_000))
    assert size_of(table.take_changes()) > 60_000 * ROW.itemsize
    table.touch(np.array([7, 50_000]))
    assert 2 * ROW.itemsize <= size_of(table.take_changes()) <= 2 * PAGE_BYTES


def test_a_snapshot_leaves_the_changes_for_the_next_checkpoint():
    table = SensorTable("t", ROW, {})
    table.add(["a", "b"])
    assert present(table.snapshot()) == present(table.take_changes())
    assert table.take_changes() == {}


OLD = np.dtype([("mean", "f4"), ("grid", "i2", (2, 2)), ("spare", "u1")])
NEW = np.dtype([("gain", "f8"), ("twice", "f8"), ("level", "f8"), ("grid", "i2", (3, 1))])
STEPS = [
    Renamed("mean", "level"),
    Reshaped("grid", cut_or_pad),
    Removed("spare"),
    Added("gain", 1.0),
    Added("twice", lambda rows: 2 * rows["level"]),
]


def old_table(count):
    table = StateTable("t", OLD, {})
    table.allocate(count)
    table.rows["mean"] = np.arange(count)
    table.rows["grid"] = [[1, 2], [3, 4]]
    return table


def test_fields_are_added_renamed_reshaped_and_removed_and_stay_so_after_a_checkpoint():
    store = {}
    table = old_table(2000)
    for _ in range(2):
        table = StateTable("t", NEW, saved(table, store), STEPS)
        assert table.rows["level"].tolist() == list(range(2000))
        assert table.rows["twice"].tolist() == list(range(0, 4000, 2))
        assert (table.rows["gain"] == 1).all()
        assert (table.rows["grid"] == [[1], [3], [0]]).all()
    assert StateTable("t", NEW, store).rows.tobytes() == table.rows.tobytes()


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize(
    ("left_out", "message"),
    [
        (STEPS[1], 'its field "grid" has another shape or type'),
        (STEPS[2], 'it has the field "spare"'),
        (STEPS[3], 'it lacks the field "gain"'),
    ],
)
def test_a_difference_that_no_migration_covers_is_refused(rows, left_out, message):
    stored = present(old_table(rows).snapshot())
    with pytest.raises(LayoutError, match=f'the table "t" cannot be read: {message}'):
        StateTable("t", NEW, stored, [step for step in STEPS if step is not left_out])


def test_a_narrower_type_needs_a_migration():
    stored = present(old_table(1).snapshot())
    narrower = np.dtype([("mean", "i4"), ("grid", "i2", (2, 2)), ("spare", "u1")])
    with pytest.raises(LayoutError, match='"mean" has another shape or type'):
        StateTable("t", narrower, stored)


def test_a_field_can_be_added_and_later_renamed():
    stored = present(old_table(2).snapshot())
    today = np.dtype([*OLD.descr, ("factor", "f8")])
    table = StateTable("t", today, stored, [Added("gain", 1.5), Renamed("gain", "factor")])
    assert table.rows["factor"].tolist() == [1.5, 1.5]


def test_one_row_is_read_from_its_own_page():
    stored = present(old_table(2000).snapshot())
    for row in 0, 700, 1999:
        page = f"t:{row // (PAGE_BYTES // OLD.itemsize)}"
        packed = read_row("t", row, {name: stored[name] for name in ("t", page)})
        assert unpack(packed, NEW, STEPS)["level"].tolist() == [row]
