import pytest

from nosgate.store.site import Site
from nosgate.store.site_database import SiteDatabase, sql_list


@pytest.fixture
def database(tmp_path):
    with SiteDatabase.created(Site(tmp_path, "home")) as opened:
        yield opened


def test_put_updates_the_row_with_the_same_primary_key(database):
    for receiver, queued_us in (("a", 1), ("b", 2), ("a", 4)):
        row = {"receiver": receiver, "alert_id": 0, "queued_us": queued_us}
        database.put("outbox", row, queued_us="queued_us + excluded.queued_us")
    assert database.values("SELECT queued_us FROM outbox ORDER BY receiver") == [5, 2]


def test_put_goes_by_a_unique_index_and_the_row_keeps_its_id(database):
    for device, reason in ((None, "first"), ("a", "other"), (None, "again")):
        database.put("notices", {"kind": "outage", "start_us": 0, "device": device, "reason": reason})
    assert database.values("SELECT notice_id || reason FROM notices ORDER BY notice_id") == ["1again", "2other"]


def test_put_adds_rows_that_have_no_key(database):
    database.run("CREATE TABLE keyless (device TEXT)")
    for table in ("relearning", "keyless"):
        assert [database.put(table, {"device": "a"}) for _ in range(2)] == [1, 2]


def test_a_list_may_be_empty_or_long_and_its_text_stays_text(database):
    assert database.values(f"SELECT 1 IN {sql_list([])}") == [0]
    assert database.values(f"SELECT 39999 IN {sql_list(range(40_000))}") == [1]
    text = "') OR (?"
    assert database.values(f"SELECT ? IN {sql_list(['a', text])}", text) == [1]
