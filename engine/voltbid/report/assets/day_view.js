// The view of one day. `day_view.py` makes its data.

const LAST_MARKETS = ["real-time", "deviations", "other"];

async function unzipped({ gzip }) {
  const bytes = Uint8Array.from(atob(gzip), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// It keeps what was chosen, if that is still on offer.
function offerLabels(select, labels, first) {
  const chosen = [select.selectedOptions[0]?.text, first].map((label) => labels.indexOf(label));
  select.replaceChildren(...labels.map((label, index) => new Option(label, index)));
  select.value = chosen.find((index) => index >= 0) ?? 0;
}

function fillTable(element, [headers, ...rows]) {
  const row = (cells, tag) => {
    const node = document.createElement("tr");
    for (const textContent of cells) node.append(Object.assign(document.createElement(tag), { textContent }));
    return node;
  };
  element.replaceChildren(row(headers, "th"), ...rows.map((cells) => row(cells, "td")));
}

async function startDayView(form) {
  const view = await unzipped(embeddedData(form));
  const { strategy, resource, day, stage, interval } = form.elements;
  const part = (name) => form.querySelector(`#day-${name}`);
  const today = () => ({ ...view.days[day.value], timezone: view.timezone });
  const run = () => view.runs[strategy.value];
  const own = () => run().resources[resource.value];
  const [first, last] = [view.days[0].start, view.days.at(-1).end];
  const units = {
    prices: `${view.currency}/MWh`,
    power: "MW to the grid",
    reserves: "MW of reserves",
    "reserve-prices": `${view.currency}/MW an hour`,
    money: `${view.currency} so far`,
  };

  // A track as a series of the chosen day.
  function todays({ values, isAtEnd, isSummed, ...track }) {
    const [{ start, end }, step] = [today(), (last - first) / values[0].length];
    const at = (n) => values.map((column) => column[(start - first) / step + n]).map((v) => (v === null ? v : v / 100));
    const points = Array.from({ length: (end - start) / step }, (_, n) => [start + n * step, ...at(n)]);
    if (!(isAtEnd || isSummed)) return { ...track, points, step };
    let total = 0;
    const ends = points.map(([time, value]) => [time + step, isSummed ? (total += value) : value]);
    return { ...track, points: isSummed ? [[start, 0], ...ends] : ends };
  }

  function drawDay() {
    const all = [...run().forecasts, ...view.prices, ...own().tracks].map(todays);
    const series = all.filter(({ points, isMinor }) => points.some(([, value]) => (isMinor ? value : value !== null)));
    const yaxis2 = { title: { text: "MWh" }, overlaying: "y", side: "right", showgrid: false, rangemode: "tozero", tickmode: "auto" };
    for (const [panel, unit] of Object.entries(units)) {
      const layout = { margin: { r: 48 }, ...(panel === "power" && { yaxis2 }) };
      if (part(panel)) dayChart(part(panel), today(), series.filter((each) => each.panel === panel), unit, layout);
    }
    showMoney(own().money[today().date] ?? []);
    const { start, end, step_s: step } = today();
    const times = Array.from({ length: (end - start) / step }, (_, n) => dayTime(start + n * step, today()));
    const prices = series.findLast((each) => each.of?.endsWith(" energy")).points;
    offerLabels(stage, Object.keys(own().curves), "day-ahead");
    part("bidding").hidden = !stage.length;
    // It opens on the dearest interval that has a bid.
    const bids = own().curves[stage.selectedOptions[0]?.text] ?? {};
    const rank = ([at, price]) => price + 1e9 * (Math.floor((at - first) / step) in bids);
    const [dearest] = prices.reduce((a, b) => (rank(b) > rank(a) ? b : a));
    interval.replaceChildren();
    offerLabels(interval, times, times[Math.floor((dearest - start) / step)]);
    drawCurves();
  }

  function showMoney(entries) {
    const unique = (n) => [...new Set(entries.map((entry) => entry[n]))];
    const markets = unique(0).sort((a, b) => LAST_MARKETS.indexOf(a) - LAST_MARKETS.indexOf(b));
    const isCost = (product) => entries.some((entry) => entry[0] === "other" && entry[1] === product);
    const sum = (market, product) => {
      const found = entries.filter((entry) => entry[0] === (market ?? entry[0]) && entry[1] === (product ?? entry[1]));
      return found.length || !product ? amount(found.reduce((total, entry) => total + entry[2], 0)) : "";
    };
    const row = (product) => [product ?? "Total", ...[...markets, undefined].map((market) => sum(market, product))];
    const products = unique(1).sort((a, b) => isCost(a) - isCost(b));
    fillTable(part("takings"), [[`${today().date}, ${view.currency}`, ...markets, "Total"], ...[...products, undefined].map(row)]);
  }

  function drawCurves() {
    const [{ start, step_s: step }, name] = [today(), stage.selectedOptions[0]?.text];
    const at = start + interval.value * step;
    const bids = (own().curves[name]?.[(at - first) / step] ?? []).map(([product, curve]) => {
      const track = view.prices.find((each) => each.of === `${name} ${product}`);
      const price = track && todays(track).points.findLast(([time]) => time <= at)[1];
      return { name: product, curve, price: price ?? undefined };
    });
    if (name) curveChart(part("curves"), bids, `${view.currency}; a dot marks the price met`);
    const rows = bids.map(({ name, curve, price }) => [name, describeCurve(curve), price === undefined ? "" : amount(price, 2)]);
    fillTable(part("bids"), [["Product", "MW and price; positive sells", "Price"], ...rows]);
  }

  const tracks = [...view.prices, ...view.runs.flatMap((each) => each.resources.flatMap((one) => one.tracks))];
  if (!tracks.some((track) => track.panel === "reserves")) part("reserves").remove();
  if (!tracks.some((track) => track.panel === "reserve-prices")) part("reserve-prices").remove();
  offerLabels(strategy, view.runs.map(({ name }) => name), view.opening[0]);
  offerLabels(resource, run().resources.map(({ name }) => name));
  offerLabels(day, view.days.map(({ date }) => date), view.opening[1]);
  for (const select of [strategy, resource, day]) select.addEventListener("change", drawDay);
  for (const select of [stage, interval]) select.addEventListener("change", drawCurves);
  drawDay();
}

function drawSections(root) {
  for (const element of root.querySelectorAll(".chart")) {
    const chart = embeddedData(element);
    draw(element, chart.data, chart.layout);
  }
  root.querySelectorAll("#day-view").forEach(startDayView);
}

drawSections(document);
