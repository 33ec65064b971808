// One day of one site.

let shown = {};
const local = (text) => onClock(text, shown.site?.timezone);

function showCharts(site) {
  const along = ([start, , step], ...columns) => ({
    step,
    points: columns[0].map((_, n) => [start + n * step, ...columns.map((column) => column[n])]),
  });
  const held = (points) => ({ points, step: Math.min(...points.map(([at]) => at - points[0][0] || 3600)) });
  const { forecast, awards } = site;
  const expected = !forecast ? [] : [
    { name: "90% range", ...along(forecast.intervals, forecast.q05, forecast.q95), colour: 0 },
    { name: "forecast", ...along(forecast.intervals, forecast.mean), colour: 0, dash: "dash" },
  ];
  const prices = [
    { name: "day-ahead", ...held(site.prices.day_ahead), colour: 0 },
    { name: "real-time", ...held(site.prices.real_time), colour: 5 },
  ];
  dayChart(byId("prices"), site, [...expected, ...prices].filter(({ points }) => points.some(([, price]) => price !== null)), `${site.currency}/MWh`);
  const won = (awards?.mw ?? []).filter(([, , mw]) => mw.some(Boolean)).map(([resource, product, mw]) => ({
    name: site.resources.length > 1 ? `${resource} ${product}` : product,
    ...along(awards.intervals, mw),
  }));
  dayChart(byId("awards"), site, won, "MW, positive sells", { title: { text: awards ? "" : "No results yet." } });
  const charge = site.charge.flatMap((each) => [
    { name: `${each.name} planned from the awards`, points: each.planned, dash: "dash" },
    { name: `${each.name} ${site.mode === "live" ? "measured" : "simulated"}`, points: each.measured },
  ]);
  dayChart(byId("charge"), site, charge, "MWh", { yaxis: { title: { text: "MWh" }, rangemode: "tozero" } });
}

const fate = (cycle) => cycle.delivery?.state.replace("staged", cycle.status) ?? cycle.status;
const gateKey = (gate) => `${gate.period_start} ${gate.stage}`;
const bidKey = (bid) => JSON.stringify([bid.start, bid.resource, bid.product]);
const trades = (bid) => bid.curve[1].some(Boolean);

function offerGates(site) {
  const label = (gate) => `${gate.stage} ${gate.stage === "real-time" ? dayTime(gate.period_start, site) : ""} · ${fate(gate)}`;
  const inOrder = site.gates.toSorted((a, b) => (a.stage === "real-time") - (b.stage === "real-time") || a.gate_at - b.gate_at);
  const first = inOrder.find((gate) => gate.status === "held") ?? inOrder.at(-1);
  // Bids that have come to wait for approval take the place of whatever was being looked at.
  const held = first?.status === "held" && `${gateKey(first)} ${first.revision}`;
  if (held && held !== shown.held) forget(byId("gate"));
  shown.held = held;
  offer(byId("gate"), inOrder.map((gate) => [gateKey(gate), label(gate)]), first && gateKey(first));
}

async function showGate() {
  const { site } = shown;
  const chosen = byId("gate").value;
  const [, start, stage] = chosen.match(/^(\d+) (.*)$/) ?? [];
  const gate = stage && (await call("bids", { site: site.name, stage, start }));
  if (shown.site !== site || byId("gate").value !== chosen) return;
  shown.gate = gate;
  const facts = !gate ? [] : [
    `${gate.gate_at > now() ? "It closes" : "It closed"} on ${localMoment(gate.gate_at, site.timezone)}.`,
    ...[...gate.earlier, gate].map((each) => local(`Revision ${each.revision}: ${fate(each)}. ${each.delivery?.detail ?? ""}`)),
    el("b", {}, gate.standing),
    ...[gate.cause, ...(gate.notes ?? []).map(([, text]) => text)].filter(Boolean).map(local),
  ];
  show("cycle", list(facts, "No gate of this day has been met yet."));
  showBids(site, gate?.bids ?? []);
  showBid();
}

// A row for each period and a column for each resource and product, and the same as a chart.
function showBids(site, bids) {
  const label = (bid) => (site.resources.length > 1 ? `${bid.resource} ${bid.product}` : bid.product);
  const energyFirst = bids.toSorted((a, b) => (b.product === "energy") - (a.product === "energy"));
  const columns = [...new Set(energyFirst.map(label))].map((name) => [name, bids.filter((bid) => label(bid) === name)]);
  const cell = (bid) => (bid ? el("button", { "data-bid": bidKey(bid) }, describeCurve(bid.curve)) : "");
  const rows = [...new Set(bids.map(({ start }) => start))].map((start) => [
    dayTime(start, site),
    ...columns.map(([, own]) => cell(own.find((bid) => bid.start === start))),
  ]);
  show("bid-table", table(["From", ...columns.map(([name]) => ` ${name}`)], rows, "There are no bids."));
  const spans = columns.map(([name, own]) => ({
    name,
    isSolid: true,
    points: own.flatMap(({ start, end, curve: [, mw] }) => {
      const range = [Math.min(mw[0], 0), Math.max(mw.at(-1), 0)];
      return [[start, 0, 0], [start, ...range], [end, ...range], [end, 0, 0]];
    }),
  }));
  dayChart(byId("bid-chart"), site, spans, "MW that may trade");
}

function showBid(key = shown.bid) {
  const bids = shown.gate?.bids ?? [];
  const bid = bids.find((each) => bidKey(each) === key) ?? bids.find(trades) ?? bids[0];
  shown.bid = key;
  for (const cell of byId("bid-table").querySelectorAll("button")) cell.classList.toggle("chosen", cell.dataset.bid === bidKey(bid));
  show("why-heading", bid ? `Why this price: ${bid.resource} ${bid.product} from ${dayTime(bid.start, shown.site)}` : "Why this price");
  show("reasons", list((bid?.reasons ?? []).map(local), "There are no bids."));
  curveChart(byId("curve"), bid ? [{ name: bid.product, curve: bid.curve }] : [], shown.site.currency);
}

// The outlook of bids that wait for approval, or else the review of a settled day.
async function showAnalysis({ name, day, gates, settlement_revisions: settled }) {
  const held = gates.find(({ status }) => status === "held");
  const [route, query] = held
    ? ["outlook", { site: name, stage: held.stage, start: held.period_start, revision: held.revision }]
    : ["review", { site: name, day, revision: settled.length }];
  const [box, key] = [byId("analysis"), JSON.stringify([route, query])];
  box.parentNode.hidden = !(held || settled.length);
  if (box.parentNode.hidden || box.dataset.done === key) return;
  show("analysis-heading", held ? "Outlook, if the held bids are approved" : "Review of the day");
  const clear = () => box.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
  if (box.dataset.asked !== key) {
    clear();
    box.replaceChildren(quiet("It is being worked out, which can take a minute."));
    Object.assign(box.dataset, { asked: key, done: "" });
  }
  const { html, failure } = await call(route, query).catch((error) => ({ failure: error.message }));
  if (box.dataset.asked !== key || box.dataset.done === key) return;
  if (failure) box.replaceChildren(quiet(local(failure)));
  if (!html) return;
  box.dataset.done = key;
  box.innerHTML = html;
  drawSections(box);
}

function showLogs(site) {
  const when = (at) => el("span", { class: "number" }, localMoment(at, site.timezone));
  const orders = site.orders.toReversed().map((order) => [
    when(order.at),
    lines([`${order.kind} by ${order.who}`, quiet(order.why)]),
    el("span", { class: order.state === "refused" ? "bad" : "" }, local(order.outcome || "Waiting.")),
  ]);
  show("order-log", table(["When", "Order", "Outcome"], orders, "None."));
  const alerts = site.alerts.map((alert) => [when(alert.raised_at), tag(alert.kind, alert.cleared_at ? "quiet" : "bad"), local(alert.text)]);
  show("alert-log", table(["When", "Kind", "What"], alerts, "None."));
}

async function showSite(site, fleet) {
  const state = fleet.sites.find((each) => each.name === site.name);
  if (shown.site?.name !== site.name) clearOrders();
  if (shown.site?.name !== site.name || shown.site.day !== site.day) {
    shown = {};
    byId("day").value = site.day;
    forget(byId("gate"));
  }
  Object.assign(shown, { site, state });
  document.title = `${site.name} · Voltbid`;
  show("name", site.name);
  const [last, plan] = [site.settlement_revisions.at(-1), site.plans.at(-1)];
  const revision = last?.revision > 1 ? `, revision ${last.revision}${last.cause && `, after ${last.cause}`}` : "";
  show("plan", plan ? `Plan, revision ${plan.revision}: ${plan.state}.` : "");
  show("settled", site.settlement ? `Settled at ${amount(site.settlement.profit)} ${site.currency}${revision}.` : "Not settled yet.");
  show("summary", table(HEADERS, state ? [siteRow(state, fleet)] : [], "The daemon no longer runs this site."));
  const open = fleet.alerts.filter((alert) => alert.site === site.name && alert.kind !== "awaiting-approval");
  show("site-problems", list([...open, ...(state?.notices ?? [])].map(({ text }) => local(text)), ""));
  showOrders(site, state, fleet);
  showLogs(site);
  offerGates(site);
  tick();
  showCharts(site);
  await Promise.all([showGate(), showAnalysis(site)]);
}
