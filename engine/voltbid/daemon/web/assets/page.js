// Keeps the page up to date, and ties its controls to what they do.

const REFRESH_MS = 5000;
let latest = 0;

async function refresh() {
  const turn = ++latest;
  const place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  let trouble = "";
  try {
    const [fleet, site] = await Promise.all([call("fleet"), place.site && call("site", place)]);
    if (turn !== latest) return;
    skew = fleet.now - Date.now() / 1000;
    const health = fleet.is_healthy ? ["Healthy", "good"] : ["Needs attention", "bad"];
    Object.assign(byId("health"), { textContent: health[0], className: `tag ${health[1]}` });
    [byId("fleet").hidden, byId("site").hidden] = [Boolean(site), !site];
    if (site) await showSite(site, fleet);
    else showFleet(fleet);
  } catch (error) {
    trouble = `${error.message} What is shown may be out of date.`;
    show("health");
  }
  Object.assign(byId("trouble"), { textContent: trouble, hidden: !trouble });
  document.body.classList.toggle("stale", Boolean(trouble));
  tick();
}

function tick() {
  show("clock", `${localTime(now(), "UTC", { second: "2-digit" })} UTC`);
  for (const node of document.querySelectorAll("[data-until]")) {
    node.textContent = countdown(node.dataset.until - now());
  }
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act(fields(event.target));
  });
}

onSubmit("identity", ({ who = "", token = "" }) => {
  sessionStorage.setItem("who", who);
  sessionStorage.setItem("token", token.trim());
  refresh();
});
onSubmit("outage", (form) => give("outage", form));
onSubmit("override", (form) => give("override", overrideOf(form)));
byId("pause").addEventListener("click", () => give(shown.state?.is_paused ? "resume" : "pause"));
byId("rebid").addEventListener("click", () => give("rebid"));
byId("gate").addEventListener("change", () => showGate().catch(refresh));
byId("bid").addEventListener("change", showBid);
byId("day").addEventListener("change", (event) => (location.hash = siteLink(shown.site.name, event.target.value)));
for (const name of ["who", "token"]) byId("identity").elements[name].value = sessionStorage.getItem(name) ?? "";
addEventListener("hashchange", refresh);
setInterval(tick, 1000);
(async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, REFRESH_MS);
})();
