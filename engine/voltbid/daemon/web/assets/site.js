// One day of one site, and the orders that can be given to it.

let shown = {};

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
  dayChart(byId("prices"), site, [...expected, ...prices], `${site.currency}/MWh`);
  const won = (awards?.mw ?? []).filter(([, , mw]) => mw.some(Boolean)).map(([resource, product, mw]) => ({
    name: site.resources.length > 1 ? `${resource} ${product}` : product,
    ...along(awards.intervals, mw),
  }));
  dayChart(byId("awards"), site, won, "MW, positive sells", { title: { text: awards ? "" : "No results yet." } });
  const charge = site.charge.flatMap((each) => [
    { name: `${each.name} planned from the awards`, points: each.planned, dash: "dash" },
    { name: site.mode === "live" ? "measured" : "simulated", points: each.measured },
  ]);
  dayChart(byId("charge"), site, charge, "MWh");
}

const fate = (cycle) => cycle.delivery?.state.replace("staged", cycle.status) ?? cycle.status;

function offerGates(site) {
  const key = (gate) => `${gate.period_start} ${gate.stage}`;
  const label = (gate) =>
    `${gate.stage} ${gate.stage === "real-time" ? localTime(gate.period_start, site.timezone) : ""} · ${fate(gate)}`;
  const first = site.gates.find((gate) => gate.status === "held") ?? site.gates.at(-1);
  offer(byId("gate"), site.gates.map((gate) => [key(gate), label(gate)]), first && key(first));
}

async function showGate() {
  const { site } = shown;
  const chosen = byId("gate").value;
  const [, start, stage] = chosen.match(/^(\d+) (.*)$/) ?? [];
  const gate = stage && (await call("bids", { site: site.name, stage, start }));
  if (shown.site !== site || byId("gate").value !== chosen) return;
  shown.gate = gate;
  const bids = gate?.bids ?? [];
  const label = (bid) => `${localTime(bid.start, site.timezone)} ${bid.product} ${bid.resource}`;
  const trading = bids.findIndex((bid) => bid.curve[1].some(Boolean));
  offer(byId("bid"), bids.map((bid, n) => [String(n), label(bid)]), String(trading));
  const facts = !gate ? [] : [
    `${gate.gate_at > now() ? "It closes" : "It closed"} on ${localMoment(gate.gate_at, site.timezone)}.`,
    ...[...gate.earlier, gate].map((each) => `Revision ${each.revision}: ${fate(each)}. ${each.delivery?.detail ?? ""}`),
    el("b", {}, gate.standing),
    ...(gate.cause ? [gate.cause] : []),
    ...(gate.notes ?? []).map(([, text]) => text),
  ];
  show("cycle", list(facts, "No gate of this day has been met yet."));
  showBid();
}

function showBid() {
  const bid = shown.gate?.bids[byId("bid").value];
  show("reasons", list(bid?.reasons ?? [], "There are no bids."));
  curveChart(byId("curve"), bid ? [{ name: bid.product, curve: bid.curve }] : [], shown.site.currency);
}

const orderButton = (text, kind, form) => el("button", { type: "button", onclick: () => give(kind, form) }, text);

// Bids can be answered only where they are on screen, and the answer names their revision.
function heldNotice(site, { stage, day, revision, gate_at: gateAt }, mayOrder) {
  const text = [`Revision ${revision} of the ${stage} bids for ${day} waits for approval. The gate closes in `, timer(gateAt), ". "];
  if (day !== site.day) return el("section", {}, text, el("a", { href: siteLink(site.name, day) }, "Look at the bids"));
  const form = { stage, day, revision };
  return el("section", {}, text, mayOrder && [orderButton("Approve", "approve", form), orderButton("Decline", "decline", form)]);
}

function showOrders(site, state, fleet) {
  const mayOrder = fleet.takes_orders && Boolean(sessionStorage.getItem("token"));
  const why = fleet.takes_orders ? "Enter your name and the token above to give orders." : "Read-only: the daemon has no token.";
  byId("orders").disabled = !mayOrder;
  show("read-only", mayOrder ? `Times are on the market's clock, ${site.timezone}.` : why);
  show("pause", state?.is_paused ? "Resume" : "Pause");
  show("held", (state?.held ?? []).map((each) => heldNotice(site, each, mayOrder)));
  const same = (names) => names.map((name) => [name, name]);
  for (const form of ["outage", "override"]) offer(byId(form).elements.resource, same(site.resources));
  offer(byId("override").elements.stage, same(site.stages), "real-time");
  offer(byId("override").elements.product, same(site.products));
  const inForce = [
    ...site.outages.map(({ id, text, start }) => [
      text,
      start <= now() ? orderButton("End now", "outage", { id, end: "now" }) : orderButton("Cancel", "outage", { id, cancel: true }),
    ]),
    ...site.overrides.map(({ id, text }) => [text, orderButton("Withdraw", "withdraw", { id })]),
  ];
  show("in-force", el("h3", {}, "In force"), list(inForce, "No declared outage, and no override."));
}

function showLogs(site) {
  const when = (at) => el("span", { class: "number" }, localMoment(at, site.timezone));
  const orders = site.orders.toReversed().map((order) => [
    when(order.at),
    lines([`${order.kind} by ${order.who}`, quiet(order.why)]),
    el("span", { class: order.state === "refused" ? "bad" : "" }, order.outcome || "Waiting."),
  ]);
  show("order-log", table(["When", "Order", "Outcome"], orders, "None."));
  const alerts = site.alerts.map((alert) => [when(alert.raised_at), tag(alert.kind, alert.cleared_at ? "quiet" : "bad"), alert.text]);
  show("alert-log", table(["When", "Kind", "What"], alerts, "None."));
}

async function showSite(site, fleet) {
  const state = fleet.sites.find((each) => each.name === site.name);
  const isAnother = shown.site?.name !== site.name;
  if (isAnother) byId("answer").hidden = true;
  if (isAnother || shown.site.day !== site.day) byId("day").value = site.day;
  shown = { site, state };
  document.title = `${site.name} · Voltbid`;
  show("name", site.name);
  const [last, plan] = [site.settlement_revisions.at(-1), site.plans.at(-1)];
  const revision = last?.revision > 1 ? `, revision ${last.revision}${last.cause && `, after ${last.cause}`}` : "";
  show("plan", plan ? `Plan, revision ${plan.revision}: ${plan.state}.` : "");
  show("settled", site.settlement ? `Settled at ${amount(site.settlement.profit)} ${site.currency}${revision}.` : "Not settled yet.");
  show("summary", siteTable(state ? [state] : [], fleet));
  const open = fleet.alerts.filter((alert) => alert.site === site.name);
  show("site-problems", list(open.map((alert) => alert.text), ""));
  showCharts(site);
  showOrders(site, state, fleet);
  showLogs(site);
  offerGates(site);
  await showGate();
}

async function give(kind, form = {}) {
  const answer = byId("answer");
  const signature = { who: sessionStorage.getItem("who") ?? "", why: byId("why").value };
  let [text, tone] = ["", "bad"];
  byId("orders").disabled = true;
  try {
    const order = await call("orders", {}, { site: shown.site.name, kind, ...form, ...signature });
    text = order.outcome || `Order ${order.id} is stored, and the daemon has not answered yet.`;
    tone = { done: "good", pending: "warn" }[order.state] ?? "bad";
  } catch (error) {
    text = error.message;
  }
  if (tone !== "bad") byId("why").value = "";
  Object.assign(answer, { textContent: text, className: tone, hidden: false });
  answer.scrollIntoView({ block: "nearest" });
  await refresh();
}

function fields(form) {
  const given = [...form.elements].filter((field) => field.name && field.value !== "");
  return Object.fromEntries(given.map((field) => [field.name, field.type === "number" ? field.valueAsNumber : field.value]));
}

// With a limit price, a sale is taken above it and a purchase below it.
function overrideOf({ price, mw, ...rest }) {
  if (price === undefined) return { ...rest, mw };
  return { ...rest, points: [[price, Math.min(mw, 0)], [price, Math.max(mw, 0)]] };
}
