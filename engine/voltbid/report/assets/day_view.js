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

  function todays(packed, minutes) {
    const first = today().start_minute / minutes;
    return Array.from(unpack(packed).subarray(first, first + today().minutes / minutes));
  }

  // A value holds for its whole interval, so each is drawn as a step that ends at the next.
  function steps(name, packed, minutes, style = {}) {
    const y = todays(packed, minutes);
    y.push(y.at(-1));
    const x = y.map((_, index) => (index * minutes) / 60);
    return { name, x, y, mode: "lines", ...style, line: { shape: "hv", width: 1.6, ...style.line } };
  }

  function band(name, low, high, fillcolor) {
    const edge = { line: { width: 0 }, hoverinfo: "skip" };
    return [
      steps(name, low, view.day_ahead_minutes, { ...edge, showlegend: false }),
      steps(name, high, view.day_ahead_minutes, { ...edge, fill: "tonexty", fillcolor }),
    ];
  }

  function drawDay() {
    const labels = today().labels;
    const every = 180 / view.day_ahead_minutes;
    const ticks = labels.map((_, index) => index).filter((index) => index % every === 0);
    const xaxis = {
      range: [0, today().minutes / 60],
      tickvals: ticks.map((index) => (index * view.day_ahead_minutes) / 60),
      ticktext: ticks.map((index) => labels[index]),
    };
    const margin = { r: 64 };
    const fan = run().fan;
    const realTime = (packed) => todays(packed, view.real_time_minutes);
    const prices = realTime(view.real_time_price);
    const ends = prices.map((_, index) => ((index + 1) * view.real_time_minutes) / 60);
    draw(document.getElementById("day-prices"), [
      ...(fan ? band("Forecast, 90%", fan[0], fan[3], "#0072b222") : []),
      ...(fan ? band("Forecast, 50%", fan[1], fan[2], "#0072b244") : []),
      ...(ahead ? [steps("Day-ahead price", ahead, view.day_ahead_minutes, { line: { color: COLOURS[0] } })] : []),
      steps("Real-time price", view.real_time_price, view.real_time_minutes, { line: { color: COLOURS[5] } }),
    ], { xaxis, margin, yaxis: { title: { text: view.price_unit } } });
    draw(document.getElementById("day-power"), [
      ...(ahead ? [steps("Day-ahead award", own().day_ahead_mw, view.real_time_minutes, { fill: "tozeroy", fillcolor: "#0072b233", line: { width: 0 } })] : []),
      steps("Output", own().dispatch_mw, view.real_time_minutes, { line: { color: COLOURS[5] } }),
      { name: "Charge", x: ends, y: realTime(own().soc_mwh), yaxis: "y2", mode: "lines", line: { color: COLOURS[2], dash: "dot" } },
    ], {
      xaxis: { ...xaxis },
      margin,
      yaxis: { title: { text: "MW to the grid" } },
      yaxis2: { title: { text: "MWh" }, overlaying: "y", side: "right", showgrid: false, rangemode: "tozero" },
    });
    const dearest = prices.indexOf(Math.max(...prices)) * view.real_time_minutes;
    offer(interval, labels, Math.floor(dearest / view.day_ahead_minutes));
    drawCurves();
  }

  function drawCurves() {
    const index = today().start_minute / view.day_ahead_minutes + Number(interval.value);
    const price = ahead ? unpack(ahead)[index] : unpack(view.real_time_price)[(index * view.day_ahead_minutes) / view.real_time_minutes];
    const bids = own().curves[index] ?? [];
    const corners = [price, ...bids.flatMap(([, prices]) => (prices.length > 1 ? prices : []))];
    const [low, high] = [Math.min(...corners) - 10, Math.max(...corners) + 10];
    const traces = bids.map(([label, prices, mw]) => ({
      name: view.curve_labels[label],
      mode: "lines",
      x: [low, ...(prices.length > 1 ? prices : []), high],
      y: [mw[0], ...(prices.length > 1 ? mw : []), mw.at(-1)],
    }));
    draw(document.getElementById("day-curves"), traces, {
      height: 280,
      margin: { r: 64 },
      xaxis: { title: { text: `${view.price_unit}; the dotted line is the ${ahead ? "day-ahead" : "real-time"} price` }, range: [low, high] },
      yaxis: { title: { text: "MW bid" }, rangemode: "tozero" },
      shapes: [{ type: "line", x0: price, x1: price, yref: "paper", y0: 0, y1: 1, line: { dash: "dot", width: 1 } }],
    });
  }

  offer(strategy, view.strategies.map(({ name }) => name), view.first_strategy);
  offer(resource, view.resources, 0);
  offer(day, view.days.map(({ date }) => date), view.first_day);
  for (const select of [strategy, resource, day]) select.addEventListener("change", drawDay);
  interval.addEventListener("change", drawCurves);
  drawDay();
}

document.querySelectorAll("#day-view").forEach(startDayView);
