"use strict";

// Reverses `_packed` in day_view.py: 32-bit floats, or 16-bit steps across a range.
function unpack({ data, low, step }) {
  const { buffer } = Uint8Array.from(atob(data), (character) => character.charCodeAt(0));
  if (step === undefined) return new Float32Array(buffer);
  return Float32Array.from(new Uint16Array(buffer), (steps) => low + steps * step);
}

function offer(select, labels, chosen) {
  select.replaceChildren(...labels.map((label, index) => new Option(label, index)));
  select.value = chosen;
}

function startDayView(form) {
  const view = embeddedData(form);
  const { strategy, resource, day, interval } = form.elements;
  const ahead = view.day_ahead_price;
  const today = () => view.days[day.value];
  const run = () => view.strategies[strategy.value];
  const own = () => run().resources[resource.value];

  // A point for each of the day's intervals, with a value from each of `packed`.
  function todays(step, ...packed) {
    const { start, end } = today();
    const [first, columns] = [(start - view.days[0].start) / step, packed.map(unpack)];
    return Array.from({ length: (end - start) / step }, (_, n) => [start + n * step, ...columns.map((c) => c[first + n])]);
  }

  function drawDay() {
    const [long, short, fan] = [view.day_ahead_step_s, view.real_time_step_s, run().fan];
    const held = (name, colour, step, ...packed) => ({ name, colour, step, points: todays(step, ...packed) });
    const place = { ...today(), timezone: view.timezone };
    const prices = held("Real-time price", 5, short, view.real_time_price);
    dayChart(document.getElementById("day-prices"), place, [
      ...(fan ? [held("Forecast, 90%", 0, long, fan[0], fan[3]), held("Forecast, 50%", 0, long, fan[1], fan[2])] : []),
      ...(ahead ? [held("Day-ahead price", 0, long, ahead)] : []),
      prices,
    ], view.price_unit, { margin: { r: 64 } });
    const charge = todays(short, own().soc_mwh).map(([at, mwh]) => [at + short, mwh]);
    dayChart(document.getElementById("day-power"), place, [
      ...(ahead ? [{ ...held("Day-ahead award", 0, short, own().day_ahead_mw), isFilled: true }] : []),
      held("Output", 5, short, own().dispatch_mw),
      { name: "Charge", points: charge, colour: 2, dash: "dot", yaxis: "y2" },
    ], "MW to the grid", {
      margin: { r: 64 },
      yaxis2: { title: { text: "MWh" }, overlaying: "y", side: "right", showgrid: false, rangemode: "tozero" },
    });
    const [dearest] = prices.points.reduce((a, b) => (b[1] > a[1] ? b : a));
    offer(interval, todays(long).map(([at]) => localTime(at, view.timezone)), Math.floor((dearest - place.start) / long));
    drawCurves();
  }

  function drawCurves() {
    const index = (today().start - view.days[0].start) / view.day_ahead_step_s + Number(interval.value);
    const price = ahead ? unpack(ahead)[index] : unpack(view.real_time_price)[(index * view.day_ahead_step_s) / view.real_time_step_s];
    const bids = (own().curves[index] ?? []).map(([label, ...curve]) => [view.curve_labels[label], curve]);
    const unit = `${view.price_unit}; the dotted line is the ${ahead ? "day-ahead" : "real-time"} price`;
    curveChart(document.getElementById("day-curves"), bids, unit, price);
  }

  offer(strategy, view.strategies.map(({ name }) => name), view.first_strategy);
  offer(resource, view.resources, 0);
  offer(day, view.days.map(({ date }) => date), view.first_day);
  for (const select of [strategy, resource, day]) select.addEventListener("change", drawDay);
  interval.addEventListener("change", drawCurves);
  drawDay();
}

document.querySelectorAll("#day-view").forEach(startDayView);
