// The fleet at a glance.

const siteLink = (site, day) => `#${new URLSearchParams({ site, ...(day && { day }) })}`;
const lines = (items) => items.map((item) => el("div", {}, item));

function nextGate(site) {
  const gates = [
    ...site.held.map((held) => [held.gate_at, held.stage]),
    ...Object.entries(site.stages).map(([stage, state]) => [state.next_gate_at, stage]),
  ].filter(([at]) => at);
  const firsts = gates.sort((a, b) => a[0] - b[0]).slice(0, 2);
  return lines(firsts.map(([at, stage]) => [timer(at), " ", quiet(`${stage} ${localTime(at, site.timezone)}`)]));
}

function siteRow(site, fleet) {
  const { storages = [], prices_until: until = {}, ...figures } = site.figures;
  const alerts = fleet.alerts.filter((a) => a.site === site.name && a.kind !== "awaiting-approval");
  const money = (value) => (value === null || value === undefined ? "" : `${amount(value)} ${site.currency}`);
  const kinds = [...new Set(alerts.map((alert) => alert.kind))];
  return [
    el("a", { href: siteLink(site.name) }, site.name),
    lines([site.mode, ...(site.is_paused ? [tag("paused", "warn")] : []), ...site.held.map(() => tag("to approve", "warn"))]),
    nextGate(site),
    lines(storages.map((s) => [el("meter", { max: s.energy_mwh, value: s.soc_mwh }), `${amount(s.soc_mwh, 1)} MWh`])),
    figures.position_mw === undefined
      ? ""
      : lines([`${amount(figures.position_mw, 1)} MW`, quiet(figures.reserves_mw ? `${amount(figures.reserves_mw, 1)} MW reserves` : "")]),
    lines([money(figures.stress_loss), quiet(figures.max_stress_loss ? `of ${amount(figures.max_stress_loss)}` : "")]),
    money(site.profit),
    lines([
      ...(until.real_time ? [[quiet("prices "), age(fleet.now - until.real_time)]] : []),
      ...storages.map((s) => [quiet("charge "), s.measured_at ? age(fleet.now - s.measured_at) : "never read"]),
    ]),
    kinds.length ? lines(kinds.map((kind) => tag(kind, "bad"))) : tag("none", "good"),
  ];
}

function siteTable(sites, fleet) {
  const headers = ["Site", "Mode", "Next gates", "Charge", "#Position", "#Spike exposure", "#Profit", "Age of data", "Alerts"];
  return table(headers, sites.map((site) => siteRow(site, fleet)), "No site has opened yet.");
}

function showFleet(fleet) {
  document.title = "Voltbid";
  show("sites", siteTable(fleet.sites, fleet));
  const held = fleet.sites.flatMap((site) =>
    site.held.map((each) =>
      el("a", { href: siteLink(site.name, each.day) }, `${site.name}: the ${each.stage} bids for ${each.day} wait for approval.`),
    ),
  );
  show("problems", list([...held, ...fleet.problems], "Nothing."));
}
