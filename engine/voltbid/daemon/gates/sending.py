"""What may go to the market now, and in which order. Everything is checked before each attempt."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from voltbid.daemon.accounts.plans import Plans
from voltbid.daemon.delivery.base import DeliveryChannel
from voltbid.daemon.delivery.courier import BidCourier, Item
from voltbid.daemon.journal import Basis, Journal
from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.daemon.state.site_records import SiteRecord
from voltbid.daemon.state.standing import PLAN
from voltbid.market.clock import Gate
from voltbid.market.stages import REAL_TIME

_LEAST_PLAN_S = 5


class Sender:
    def __init__(
        self,
        journal: Journal,
        plans: Plans,
        delivery: DeliveryChannel | None,
        alerter: Alerter,
        basis: Callable[[Gate], Basis],
    ) -> None:
        self._journal, self._basis, self._now = journal, basis, journal.now
        self._market, store = journal.market, journal.store
        self._record = SiteRecord(store, self._market.site.name)
        self._courier = BidCourier(
            delivery, self._market, store, alerter, self._now, self._changing
        )
        self._plans = plans
        self._sending_plans = threading.Lock()

    def expire(self, stage: str) -> None:
        for each in (stage, PLAN) if stage == REAL_TIME else (stage,):
            self._courier.expire(each)

    def send(self, stage: str) -> None:
        """Make one attempt at each bid that waits, and that what is known by now still allows.

        Plans go out behind real time's bids, so that their standing offers never cross one.
        """
        journal = self._journal
        for item in () if self._record.is_paused() else self._courier.due(stage):
            cycle = journal.cycles.revisions(stage, item["period_start"])[item["revision"] - 1]
            if not (gate := journal.gate_of(cycle)).is_real_time:
                self._send_plans(gate)
            journal.rewind(gate, (basis := self._basis(gate)).position)
            if journal.allows(gate, basis, cycle) and not self._record.is_paused():
                self._courier.attempt(item)
        if stage == REAL_TIME and self._courier.due(PLAN):
            self._send_plans(self._market.clock.next_real_time_gate(int(self._now())))

    def _send_plans(self, gate: Gate) -> None:
        """Before an auction's bids, the plan for its day; or else all. None may cost a gate."""
        limit_s = max(self._market.site.daemon.real_time_margin_s / 3, _LEAST_PLAN_S)
        if not gate.is_real_time:
            # The bids go even without it, and the books' own attempt will raise the alert.
            with suppress(Exception):
                self._plans.write(max(gate.at - self._now(), 0) / 8)
            limit_s = max(min(limit_s, (gate.at - self._now()) / 3), 0)
        if not self._sending_plans.acquire(timeout=0 if gate.is_real_time else limit_s):
            return
        try:
            tried, left_s = set[int](), limit_s
            # No attempt starts with so little time that it could only leave doubt.
            while left_s > limit_s / 2 and (item := self._next_plan(gate, tried)):
                started = time.monotonic()
                if not self._courier.attempt(item, left_s):
                    return
                tried.add(item["id"])
                left_s -= time.monotonic() - started
        finally:
            self._sending_plans.release()

    def _next_plan(self, gate: Gate, tried: set[int]) -> Item | None:
        if self._record.is_paused():
            return None
        self._basis(gate)  # This finds any plan that is out of date.
        for item in (each for each in self._courier.due(PLAN) if each["id"] not in tried):
            day = self._market.clock.day_of(item["period_start"])
            if (gate.is_real_time or day == gate.day) and not self._plans.is_owed(day):
                return item
        return None

    @contextmanager
    def _changing(self, item: Item) -> Iterator[None]:
        """A transaction in which a verdict changes Standing, and the position follows."""
        journal = self._journal
        with journal.position_lock, journal.store.transaction():
            yield
            if cycle := journal.cycles.get(item["stage"], item["period_start"]):
                journal.restate(journal.gate_of(cycle))
