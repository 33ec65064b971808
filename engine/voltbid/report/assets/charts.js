"use strict";
// The charts of the reports and of the daemon's page. Times are UTC seconds.

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a68a6", "#8c8c00"];
const RULE = "#8a94a3";

const embeddedData = (element) => JSON.parse(element.querySelector("script").textContent);
// Plotly reads tags in its labels, so users' text is escaped.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const formats = {};
function localTime(instant, timeZone, more = {}) {
  const options = { timeZone, ...CLOCK, ...more };
  return (formats[JSON.stringify(options)] ??= new Intl.DateTimeFormat("en-GB", options)).format(instant * 1000);
}

// The element's own style gives the height.
function draw(element, traces, layout) {
  const axis = { gridcolor: `${RULE}33`, zerolinecolor: RULE, automargin: true };
  const template = {
    layout: {
      colorway: COLOURS,
      font: { family: "system-ui, sans-serif", color: getComputedStyle(element).color },
      paper_bgcolor: "#0000",
      plot_bgcolor: "#0000",
      title: { x: 0, y: 0.97, font: { size: 15 } },
      // The title and the toolbar have a row of their own, above the legend.
      margin: { t: 62, r: 16, b: 44, l: 64 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      showlegend: traces[0]?.type !== "heatmap",
      xaxis: axis,
      yaxis: axis,
    },
  };
  Plotly.react(element, traces, { ...layout, template }, { displaylogo: false, responsive: true });
}

// A series has points [time, value]. With a `step`, each holds for so many seconds. A band's points
// are [time, low, high].
function dayChart(element, { start, end, timezone }, series, unit, layout = {}) {
  const traces = series.flatMap(({ name, points, step, colour, dash, isFilled, yaxis }, n) => {
    const last = points.at(-1);
    const drawn = step && last ? [...points, [last[0] + step, ...last.slice(1)]] : points;
    const color = COLOURS[(colour ?? n) % COLOURS.length];
    const isBand = last?.length > 2;
    const line = { shape: step ? "hv" : "linear", width: isBand || isFilled ? 0 : 1.6, color, dash };
    const trace = (column) => ({
      name: plain(name),
      x: drawn.map(([at]) => (at - start) / 3600),
      y: drawn.map((point) => point[column]),
      mode: drawn.length > 1 ? "lines" : "markers",
      fillcolor: `${color}2a`,
      line,
      yaxis,
    });
    if (!isBand) return { ...trace(1), fill: isFilled ? "tozeroy" : "none" };
    return [{ ...trace(1), showlegend: false }, { ...trace(2), fill: "tonexty" }];
  });
  const hours = (end - start) / 3600;
  const tickvals = Array.from({ length: Math.ceil(hours / 3) }, (_, n) => 3 * n);
  const ticktext = tickvals.map((hour) => localTime(start + 3600 * hour, timezone));
  draw(element, traces, { xaxis: { range: [0, hours], tickvals, ticktext }, yaxis: { title: { text: plain(unit) } }, ...layout });
}

// Each bid is a name and a curve, which is its prices and its MW.
function curveChart(element, bids, unit, price) {
  const corners = bids.flatMap(([, [prices]]) => (prices.length > 1 ? prices : [])).concat(price ?? []);
  const [low, high] = corners.length ? [Math.min(...corners) - 10, Math.max(...corners) + 10] : [0, 100];
  const traces = bids.map(([name, [prices, mw]]) => ({
    name: plain(name),
    mode: "lines",
    x: [low, ...(prices.length > 1 ? prices : []), high],
    y: [mw[0], ...(prices.length > 1 ? mw : []), mw.at(-1)],
  }));
  const mark = { type: "line", x0: price, x1: price, yref: "paper", y0: 0, y1: 1, line: { dash: "dot", width: 1 } };
  draw(element, traces, {
    xaxis: { title: { text: plain(unit) }, range: [low, high] },
    yaxis: { title: { text: "MW bid" }, rangemode: "tozero" },
    shapes: price === undefined ? [] : [mark],
  });
}

for (const element of document.querySelectorAll(".chart")) {
  const chart = embeddedData(element);
  draw(element, chart.data, chart.layout);
}
