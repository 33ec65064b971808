"""Markets on loopback that read the operators' own files, and use nothing of Voltbid's.

Each holds offers by place: ``(day, stage, product, start)``. An offer is points of price and MW.
"""

import base64
import json
import threading
from datetime import UTC, date, datetime, time, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from zoneinfo import ZoneInfo

from lxml import etree

HOUR = 3600
MISHAPS = ("down", "lost", "gateway", "later", "reject", "part")
"""A 503; no reply; a 504 with nothing done; a 202; a 422; and a 207 that rejects the last file."""


def instant(text):
    return int(datetime.fromisoformat(text).timestamp())


class MockMarket(ThreadingHTTPServer):
    zone: ZoneInfo

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.now, self.mishaps, self.held, self.plans = 0, [], {}, {}
        self.log = []
        """The stage and the name of each file that was taken, in order."""
        self._verdicts = {}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)

    def local(self, day, hour=0):
        return int((datetime.combine(day, time(), self.zone) + timedelta(hours=hour)).timestamp())

    def answer(self, body):
        mishap, key = self.mishaps.pop(0) if self.mishaps else None, body["key"]
        if mishap in ("down", "gateway"):
            return 503 if mishap == "down" else 504, ""
        if key not in self._verdicts:
            files = {n: base64.b64decode(t) for n, t in body["files"].items() if n != "bids.csv"}
            if mishap == "reject" or self.now >= instant(body["gate"]):
                self._verdicts[key] = 422, "No."
            else:
                rejected = list(files)[-1:] if mishap == "part" else []
                for name in (each for each in files if each not in rejected):
                    self.log.append((body["stage"], name))
                    self.take(date.fromisoformat(body["day"]), body["stage"], name, files[name])
                self._verdicts[key] = 207 if rejected else 200, json.dumps({"rejected": rejected})
        return {"lost": (None, ""), "later": (202, "")}.get(mishap, self._verdicts[key])


class MockErcot(MockMarket):
    """An offer stays until one for the same hour and type replaces it, or it is cancelled.

    The stage ``dispatch`` holds what real time would use, whichever stage sent it.
    """

    zone = ZoneInfo("America/Chicago")
    TYPES = {"REGUP-RRS-ONNS": ("rrs", "RRSPF"), "Reg-Down": ("regulation_down", "REGDN")}  # noqa: RUF012

    def take(self, day, stage, name, content):
        root = etree.fromstring(content)
        stages = {"dispatch", stage} & {"dispatch", "day-ahead"}
        if root.find("{*}COP") is not None:
            self.plans[day] = [each.text for each in root.iter("{*}operatingMode")]
        for product, start, points in self._offers(day, root):
            for each in stages:
                self.held[day, each, product, start] = points

    def _offers(self, day, root):
        for item in root.iter("{*}ID"):
            *_, kind, hour = item.text.split(".")
            yield self.TYPES.get(kind, ["energy"])[0], self.local(day, int(hour) - 1), ()
        for curve in root.iter("{*}EnergyOfferCurve"):
            points = [
                (float(each.findtext("{*}y1value")), float(each.findtext("{*}xvalue")))
                for each in curve.iter("{*}CurveData")
            ]
            yield "energy", instant(curve.findtext("{*}startTime")), points
        for curve in root.iter("{*}ASPriceCurve"):
            (product, tag), points, mw = self.TYPES[curve.getparent().findtext("{*}asType")], [], 0
            for block in curve.iterchildren("{*}OnLineReserves", "{*}RegDown"):
                # A token, priced as ERCOT's own proxy, only takes the place of an earlier offer.
                if (price := float(block.findtext(f"{{*}}{tag}") or 9999)) < 1999:
                    points += [(price, mw), (price, mw := mw + float(block.findtext("{*}xvalue")))]
            yield product, instant(curve.findtext("{*}startTime")), points


class MockGermany(MockMarket):
    """Behind a gateway that lists, compares and patches, so that a file replaces its like."""

    zone = ZoneInfo("Europe/Berlin")
    PRODUCTS = {"NEGPOS": "fcr", "POS": "afrr_up", "NEG": "afrr_down"}  # noqa: RUF012

    def take(self, day, stage, name, content):
        listed = json.loads(content)
        if stage == "plan":
            self.plans[day] = listed
            return
        self.held = {place: each for place, each in self.held.items() if place[:2] != (day, stage)}
        for curve in listed["curves"] if name.startswith("curve-order") else ():
            start = datetime.fromisoformat(curve["contractId"].partition("-")[2])
            points = [(each["price"], -each["volume"]) for each in curve["curvePoints"]]
            self.held[day, stage, "energy", int(start.replace(tzinfo=UTC).timestamp())] = points
        for bid in listed if name == "capacity-bids.json" else ():
            direction, hour, _ = bid["productName"].split("_")
            price = bid["prices"][0]["amount"] / (4 if direction == "NEGPOS" else 1)
            place = day, stage, self.PRODUCTS[direction], self.local(day, int(hour))
            self.held[place] = [(price, 0), (price, bid["offeredQuantity"]["quantity"])]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        code, text = self.server.answer(body)
        if code:
            self.send_response(code)
            self.end_headers()
            self.wfile.write(text.encode())

    def log_message(self, *arguments):
        pass
