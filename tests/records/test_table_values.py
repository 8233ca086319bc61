"""Cells of pandas and SQL tables, as metadata and as filter operands."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from lvqstore import Collection, InvalidArgumentError
from support import ids_of

MISSING = [pd.NA, pd.NaT, np.nan, np.datetime64("NaT", "ns"), np.timedelta64("NaT", "s")]
CELLS = [
    *((cell, None) for cell in [*MISSING, np.ma.masked, Decimal("NaN"), Decimal("sNaN")]),
    (Decimal("19.99"), 19.99),
    (Decimal("5.00"), 5),
    (Decimal(2**70 + 1), 2**70 + 1),
    (Fraction(1, 4), 0.25),
    (np.longdouble(0.5), 0.5),
    (datetime.timedelta(minutes=3), 180.0),
    (pd.Timedelta("1.5s"), 1.5),
    (np.timedelta64(2, "D"), 172_800.0),
    (np.timedelta64(1_500_000_000, "ns"), 1.5),
    (np.array([1, 2], "m8[m]"), [60.0, 120.0]),
    (pd.Period("2024Q1"), "2024Q1"),
    (pd.Period("2024-05"), "2024-05"),
    (pd.Interval(0, 5), "(0, 5]"),
    (pd.Timestamp("2024-05-01 09:30", tz="UTC"), "2024-05-01T09:30:00+00:00"),
    (pd.array([1, None], "Int64"), [1, None]),
    (
        {2023: Decimal("0.5"), np.int64(7): 1, 2.0: 2, 2.5: 3},
        {"2023": 0.5, "7": 1, "2": 2, "2.5": 3},
    ),
]


@pytest.mark.parametrize(("cell", "stored"), CELLS, ids=lambda value: repr(value)[:30])
def test_one_rule_converts_metadata_and_operands(cell, stored):
    store = Collection()
    store.upsert(["cell", "other", "none"], [[1]] * 3, metadatas=[{"v": cell}, {"v": "other"}, {}])
    [value] = store.get(["cell"])[0].metadata.values()
    assert (value, type(value)) == (stored, type(stored))
    for test in ({"$eq": cell}, {"$in": [cell, -1]}):
        assert ids_of(store.get(filter={"v": test})) == ["cell"]
    assert ids_of(store.get(filter={"v": {"$ne": cell}})) == ["other", "none"]


def test_ranges_and_keys_that_are_numbers():
    store = Collection()
    rows = [{2023: Decimal(n) / 10, 1.5: {7: datetime.timedelta(minutes=n)}} for n in range(5)]
    store.upsert(range(5), [[1]] * 5, metadatas=rows)
    assert ids_of(store.get(filter={2023: {"$gt": Fraction(3, 10)}})) == ["4"]
    assert ids_of(store.get(filter={(1.5, 7): {"$lte": pd.Timedelta("1min")}})) == ["0", "1"]
    assert store.count({"2023": {"$lt": Decimal("Infinity")}}) == 5
    assert [store.count({2023: {"$gte": bound}}) for bound in MISSING] == [0] * len(MISSING)


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({1: "a", "1": "b"}, "two keys that both become '1'"),
        ({True: "a"}, "key True"),
        ({"v": Decimal("1e999999999")}, "too large"),
        ({"v": np.timedelta64(1, "M")}, "no fixed length"),
        ({"v": 1j}, "complex"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(metadata, message):
    with pytest.raises(InvalidArgumentError, match=message):
        Collection().upsert(["a"], [[1]], metadatas=[metadata])
