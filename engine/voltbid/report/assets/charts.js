"use strict";
// The charts of the reports and of the daemon's page. Times are UTC seconds.

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a68a6", "#8c8c00"];
const RULE = "#8a94a3";
const PAPER_PX = 680;

const embeddedData = (element) => JSON.parse(element.querySelector("script").textContent);
// Plotly reads tags in its labels, so users' text is escaped.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const formats = {};
function localTime(instant, timeZone, more = {}) {
  const options = { timeZone, ...CLOCK, ...more };
  return (formats[JSON.stringify(options)] ??= new Intl.DateTimeFormat("en-GB", options)).format(instant * 1000);
}

// On a day when the clocks change, the offset tells the two hours of one name apart.
const dayTime = (instant, { start, end, timezone }) =>
  localTime(instant, timezone, end - start > 86400 ? { timeZoneName: "shortOffset" } : {});

const amount = (value, digits = 0) =>
  (Number(value.toFixed(digits)) + 0).toLocaleString("en-US", { maximumFractionDigits: digits });

// Such as "-40 up to 12, 20 from 55": the MW that trade at each price.
function describeCurve([prices, mw]) {
  const steps = mw.flatMap((each, n) => {
    if (each < 0 && mw[n + 1] !== each) return `${each} ${n + 1 < mw.length ? `up to ${prices[n]}` : "at any price"}`;
    return each > 0 && mw[n - 1] !== each ? `${each} ${n ? `from ${prices[n]}` : "at any price"}` : [];
  });
  return steps.join(", ") || "idle";
}

// A chart grows with its legend, and has only as many labels as fit, whatever the screen.
function fit(element, traces, { xaxis }, width) {
  const names = traces.filter(({ name, showlegend }) => name && showlegend !== false).map(({ name }) => name.length);
  const inRow = (letters, gap) => Math.max(Math.floor((width - 90) / (7 * Math.max(0, ...letters) + gap)), 1);
  element.style.height = `${(width < 500 ? 260 : 300) + 20 * Math.min(Math.ceil(names.length / inRow(names, 45)), 12)}px`;
  if (xaxis?.type !== "category" || !traces.length) return;
  const labels = traces[0].x.map((label) => String(label).length);
  // A few bars may each need their name, which then stands aslant.
  const every = traces[0].type === "bar" && labels.length <= 12 ? 1 : Math.ceil(labels.length / inRow(labels, 20));
  Object.assign(xaxis, { tickmode: "linear", dtick: every });
}

function draw(element, traces, layout) {
  const axis = { gridcolor: `${RULE}33`, zerolinecolor: RULE, automargin: true };
  const isTouched = navigator.maxTouchPoints > 0;
  const template = {
    layout: {
      colorway: COLOURS,
      font: { family: "system-ui, sans-serif", color: getComputedStyle(element).color },
      paper_bgcolor: "#0000",
      plot_bgcolor: "#0000",
      title: { x: 0, y: 0.97, font: { size: 15 } },
      margin: { t: 34, r: 16, b: 30, l: 56 },
      legend: { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom", font: { size: 11 }, traceorder: "normal", maxheight: 0.6 },
      showlegend: traces[0]?.type !== "heatmap",
      // A swipe must scroll the page.
      dragmode: isTouched ? false : "zoom",
      xaxis: axis,
      yaxis: axis,
    },
  };
  const config = { displaylogo: false, responsive: true, ...(isTouched && { displayModeBar: false }) };
  fit(element, traces, layout, element.clientWidth);
  Plotly.react(element, traces, { ...layout, template }, config);
  // A chart that was hidden has missed any change of the window.
  const size = element.querySelector(".main-svg").getBoundingClientRect();
  if (element.offsetParent && Math.abs(size.width - element.clientWidth) + Math.abs(size.height - element.clientHeight) > 2) {
    Plotly.Plots.resize(element);
  }
}

const drawnCharts = () => [...document.querySelectorAll(".js-plotly-plot")].filter((each) => each.offsetParent);
addEventListener("resize", () => drawnCharts().forEach((each) => fit(each, each.data, each.layout, each.clientWidth)));

// Plotly does not follow the paper's width by itself.
function layOutAll(width) {
  for (const element of drawnCharts()) {
    fit(element, element.data, element.layout, width ?? element.clientWidth);
    Plotly.relayout(element, width ? { width, height: element.clientHeight } : { width, height: null, autosize: true });
  }
}
addEventListener("beforeprint", () => layOutAll(PAPER_PX));
addEventListener("afterprint", () => layOutAll(null));

// A series has points [time, value]. With a `step`, each holds for so many seconds. A band's points
// are [time, low, high].
function dayChart(element, day, series, unit, layout = {}) {
  const { start, end, timezone } = day;
  const traces = series.flatMap(({ name, points, step, colour, dash, isFilled, isSolid, yaxis }, n) => {
    const last = points.at(-1);
    const drawn = step && last ? [...points, [last[0] + step, ...last.slice(1)]] : points;
    const color = COLOURS[(colour ?? n) % COLOURS.length];
    const isBand = last?.length > 2;
    const line = { shape: step ? "hv" : "linear", width: (isBand && !isSolid) || isFilled ? 0 : 1.6, color, dash: dash ?? "solid" };
    const trace = (column) => ({
      name: plain(name),
      x: drawn.map(([at]) => (at - start) / 3600),
      y: drawn.map((point) => point[column]),
      text: drawn.map(([at]) => dayTime(at, day)),
      hovertemplate: "%{text}: %{y:,.2f}",
      mode: drawn.length > 1 ? "lines" : "markers",
      fillcolor: `${color}${isFilled ? "44" : "22"}`,
      legendgroup: name,
      line,
      yaxis,
    });
    if (!isBand) return { ...trace(1), fill: isFilled ? "tozeroy" : "none" };
    return [{ ...trace(1), showlegend: false }, { ...trace(2), fill: "tonexty" }];
  });
  const [hours, apart] = [(end - start) / 3600, element.clientWidth < 560 ? 6 : 3];
  const tickvals = Array.from({ length: Math.ceil(hours / apart) }, (_, n) => apart * n);
  const ticktext = tickvals.map((hour) => localTime(start + 3600 * hour, timezone));
  const axes = { xaxis: { range: [0, hours], tickvals, ticktext }, yaxis: { title: { text: plain(unit) } } };
  draw(element, traces, { ...axes, uirevision: start, ...layout });
}

// Each bid has a name, a curve of prices and MW, and perhaps the price that it met.
function curveChart(element, bids, unit) {
  const met = bids.flatMap(({ price }) => price ?? []);
  const corners = bids.flatMap(({ curve: [prices] }) => (prices.length > 1 ? prices : []));
  // A step at the market's cap would squeeze all the rest into a line.
  const middle = met[0] ?? corners.toSorted((a, b) => a - b)[corners.length >> 1] ?? 0;
  const shown = [middle, ...met, ...corners.filter((price) => Math.abs(price - middle) < 200 + Math.abs(middle))];
  const [low, high] = [Math.min(...shown) - 10, Math.max(...shown) + 10];
  const traces = bids.flatMap(({ name, curve: [prices, mw], price }, n) => {
    const style = { name: plain(name), legendgroup: name, line: { color: COLOURS[n % COLOURS.length] } };
    const [x, y] = prices.length > 1 ? [prices, mw] : [[], []];
    const line = { ...style, mode: "lines", x: [Math.min(low, ...x), ...x, Math.max(high, ...x)], y: [mw[0], ...y, mw.at(-1)] };
    if (price === undefined) return line;
    const after = x.findIndex((each) => each >= price);
    const won = after > 0 ? y[after - 1] + ((y[after] - y[after - 1]) * (price - x[after - 1])) / (x[after] - x[after - 1]) : mw.at(after);
    return [line, { ...style, mode: "markers", marker: { size: 9 }, showlegend: false, x: [price], y: [won] }];
  });
  draw(element, traces, {
    title: { text: bids.length ? "" : "There is no bid." },
    xaxis: { title: { text: plain(unit) }, range: [low, high] },
    yaxis: { title: { text: "MW bid" }, rangemode: "tozero" },
  });
}
