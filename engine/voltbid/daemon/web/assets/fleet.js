// The fleet at a glance.

const siteLink = (site, day) => `#${new URLSearchParams({ site, ...(day && { day }) })}`;
const HEADERS = ["Site", "Mode", "Open gates", "Charge", "#Position", "#Spike exposure", "#Settled profit", "Age of data", "Alerts and notices"];
const GATES_SHOWN = 3;

function openGates({ open_gates: gates, timezone }) {
  const line = ({ stage, at, status }) => [timer(at), " ", quiet(`${stage} ${localMoment(at, timezone)}${status ? `, ${status}` : ""}`)];
  return lines(gates.slice(0, GATES_SHOWN).map(line));
}

function siteRow(site, fleet) {
  const { storages = [], prices_until: until = {}, ...figures } = site.figures;
  const money = (value) => (value === null || value === undefined ? "" : `${amount(value)} ${site.currency}`);
  const named = (storage) => (storages.length > 1 ? `${storage.name} ` : "");
  const marks = [...alertTags(site.name, fleet), ...[...new Set(site.notices.map(({ kind }) => kind))].map((kind) => tag(kind, "warn"))];
  return [
    el("a", { href: siteLink(site.name) }, site.name),
    lines([site.mode, ...(site.is_paused ? [tag("paused", "warn")] : []), ...site.held.map(() => tag("to approve", "warn"))]),
    openGates(site),
    lines(storages.map((s) => [el("meter", { max: s.energy_mwh, value: s.soc_mwh }), `${amount(s.soc_mwh, 1)} MWh `, quiet(s.name)])),
    figures.position_mw === undefined
      ? ""
      : lines([`${amount(figures.position_mw, 1)} MW`, quiet(figures.reserves_mw ? `${amount(figures.reserves_mw, 1)} MW reserves` : "")]),
    lines([
      money(figures.stress_loss),
      quiet(figures.max_stress_loss ? `of ${amount(figures.max_stress_loss)}` : ""),
      quiet(site.held.length ? "before the held bids" : ""),
    ]),
    lines([money(site.profit), quiet(`in ${site.days_settled} ${site.days_settled === 1 ? "day" : "days"}`)]),
    lines([
      ...(until.real_time ? [[quiet("prices "), age(fleet.now - until.real_time)]] : []),
      ...storages.map((s) => [quiet(`${named(s)}charge `), s.measured_at ? age(fleet.now - s.measured_at) : "never read"]),
    ]),
    marks.length ? lines(marks) : tag("none", "good"),
  ];
}

function alertTags(name, fleet) {
  const alerts = fleet.alerts.filter(({ site, kind }) => site === name && kind !== "awaiting-approval");
  return [...new Set(alerts.map(({ kind }) => kind))].map((kind) => tag(kind, "bad"));
}

function showFleet(fleet) {
  document.title = "Voltbid";
  const down = fleet.not_started.map((name) => [name, tag("not started", "bad"), ...Array(6).fill(""), lines(alertTags(name, fleet))]);
  show("sites", table(HEADERS, [...down, ...fleet.sites.map((site) => siteRow(site, fleet))], "No site has opened yet."));
  const totals = Object.entries(fleet.portfolio.by_currency).map(([currency, { profit, worst_day: worst, spike_exposure: exposure }]) => [
    currency,
    amount(profit),
    worst ? `${amount(worst.profit)} on ${worst.day}` : "",
    amount(exposure),
  ]);
  byId("together").hidden = fleet.sites.length < 2;
  show("totals", table(["Currency", "#Settled profit", "#Worst day", "#Spike exposure"], totals, ""));
  const linked = (site, day, text) => el("a", { href: siteLink(site.name, day) }, `${site.name}: ${onClock(text, site.timezone)}`);
  const news = fleet.sites.flatMap((site) => [
    ...site.held.map(({ stage, day }) => linked(site, day, `the ${stage} bids for ${day} wait for approval.`)),
    ...site.notices.map(({ day, text }) => linked(site, day, text)),
  ]);
  const problems = fleet.problems.map((text) => onClock(text, fleet.sites.find(({ name }) => text.startsWith(`${name}: `))?.timezone));
  show("problems", list([...news, ...problems], "Nothing."));
}
