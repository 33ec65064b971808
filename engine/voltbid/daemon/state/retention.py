"""Removing the detail of old days. Their profit, and who ordered what, is kept for good."""

from datetime import date

from voltbid.daemon.state.site_records import Records


class OldRecords(Records):
    def days_before(self, day: date) -> list[date]:
        """The settled days before this one that still have their detail, and nothing owed."""
        rows = self._run(
            "SELECT day FROM settlements s WHERE site = ?1 AND day < ?2 "
            "AND day NOT IN (SELECT day FROM chores WHERE site = ?1) AND EXISTS "
            "(SELECT 1 FROM settlement_revisions r WHERE (r.site, r.day) = (s.site, s.day) "
            "AND inputs != '{}') ORDER BY day",
            str(day),
        )
        return [date.fromisoformat(row["day"]) for row in rows]

    def remove(self, day: date, start: int, end: int) -> None:
        """The day runs from ``start`` to ``end``. Without its detail it is never settled again."""
        with self._sql.transaction():
            for table, column in (
                ("earlier_cycles", "period_start"),
                ("deliveries", "period_start"),
                ("standing", "period_start"),
                ("ledger", "interval_start"),
                ("soc_readings", "at"),
                ("doubtful_readings", "noted_at"),
                ("alerts", "cleared_at"),
            ):
                old = f"DELETE FROM {table} WHERE site = ? AND {column} >= ? AND {column} < ?"
                self._run(old, start, end)
            # Each stage goes on from its last cycle.
            self._run(
                "DELETE FROM cycles WHERE site = ?1 AND day = ?2 AND period_start < "
                "(SELECT max(period_start) FROM cycles c WHERE c.site = ?1 "
                "AND c.stage = cycles.stage AND c.status != 'staged')",
                str(day),
            )
            self._run("DELETE FROM awards WHERE site = ? AND day = ?", str(day))
            forget = "UPDATE settlement_revisions SET inputs = '{}' WHERE site = ? AND day = ?"
            self._run(forget, str(day))

    def remove_forecasts(self, day: date) -> None:
        """Those that the site's cycles of this day used, unless another cycle uses them too."""
        self._run(
            "WITH near AS (SELECT site, day, forecasts FROM cycles WHERE site IN "
            "(SELECT name FROM sites) AND day BETWEEN date(?2, '-8 days') AND date(?2, '+8 days') "
            "AND forecasts != '[]') DELETE FROM documents WHERE sha256 IN ("
            "SELECT value FROM near, json_each(forecasts) WHERE site = ?1 AND day = ?2 EXCEPT "
            "SELECT value FROM near, json_each(forecasts) WHERE site != ?1 OR day != ?2)",
            str(day),
        )
