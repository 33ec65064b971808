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
    await (site ? showSite(site, fleet) : showFleet(fleet));
  } catch (error) {
    if (turn !== latest) return;
    const isShown = !(byId("fleet").hidden && byId("site").hidden);
    trouble = error.message + (isShown ? " What is shown may be out of date." : "");
    byId("health").textContent = "";
  }
  Object.assign(byId("trouble"), { textContent: trouble, hidden: !trouble });
  document.body.classList.toggle("stale", Boolean(trouble));
  tick();
}

function leaveSite() {
  shown = {};
  byId("site").hidden = true;
}

// What is out of date must not look alive.
function tick() {
  const [isStale, zone] = [document.body.classList.contains("stale"), shown.site?.timezone ?? "UTC"];
  byId("clock").textContent = isStale ? "" : `${localTime(now(), zone, { second: "2-digit" })} ${zone}`;
  for (const node of document.querySelectorAll("[data-until]")) {
    node.textContent = isStale ? "unknown" : countdown(node.dataset.until - now());
  }
}

async function signIn({ who = "", token = "" }) {
  let refusal = "";
  if (token.trim()) await call("token", {}, undefined, token.trim()).catch((error) => (refusal = error.message));
  sessionStorage.setItem("who", who);
  sessionStorage.setItem("token", refusal ? "" : token.trim());
  const said = refusal || (token.trim() && "The token is right.");
  Object.assign(byId("signed"), { textContent: said, className: refusal ? "bad" : "good" });
  refresh();
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act(event.target);
  });
}

onSubmit("identity", (form) => signIn(fields(form.elements)));
onSubmit("outage", (form) => give("outage", () => outageOf(form), form));
onSubmit("override", (form) => give("override", () => overrideOf(form), form));
for (const kind of ["pause", "resume", "rebid"]) byId(kind).addEventListener("click", () => give(kind));
byId("site").addEventListener("click", ({ target: { dataset } }) => {
  if (dataset.bid) showBid(dataset.bid);
  if (!dataset.order) return;
  const [kind, form] = JSON.parse(dataset.order);
  give(kind, () => form);
});
byId("add-step").addEventListener("click", addStep);
byId("override").addEventListener("input", requirePrices);
byId("override").addEventListener("reset", () => setTimeout(requirePrices));
byId("answer").addEventListener("click", () => (byId("answer").hidden = true));
byId("gate").addEventListener("change", () => showGate().catch(refresh));
byId("day").addEventListener("change", (event) => (location.hash = siteLink(shown.site.name, event.target.value)));
for (const name of ["who", "token"]) byId("identity").elements[name].value = sessionStorage.getItem(name) ?? "";
addEventListener("hashchange", () => {
  // Until the other site is on screen, no order may go to this one.
  if (shown.site?.name !== new URLSearchParams(location.hash.slice(1)).get("site")) leaveSite();
  refresh();
});
setInterval(tick, 1000);
(async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, REFRESH_MS);
})();
