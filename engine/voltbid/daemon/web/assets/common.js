// Names come from users. They enter the page as text nodes, or escaped in an analysis's sections.

const byId = (id) => document.getElementById(id);

function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}

// A refresh leaves alone what has not changed, and gives the focus back to what has.
function show(id, ...children) {
  const [node, fresh] = [byId(id), el("div", {}, ...children)];
  if (node.shown === fresh.innerHTML) return;
  node.shown = fresh.innerHTML;
  const focused = node.contains(document.activeElement) && document.activeElement;
  node.replaceChildren(...fresh.childNodes);
  if (focused) [...node.querySelectorAll("a, button")].find((each) => each.isEqualNode(focused))?.focus({ preventScroll: true });
}

const quiet = (text) => el("span", { class: "quiet" }, text);
const tag = (text, tone) => el("span", { class: `tag ${tone}` }, text);
const lines = (items) => items.map((item) => el("div", {}, item));
const list = (items, none) =>
  items.length ? el("ul", {}, items.map((item) => el("li", {}, item))) : quiet(none);

// A header that starts with # heads a column of numbers.
function table(headers, rows, none) {
  if (!rows.length) return quiet(none);
  const labels = headers.map((text) => text.replace(/^#/, ""));
  const kind = (n) => (headers[n].startsWith("#") ? { class: "number" } : {});
  return el(
    "table",
    {},
    el("tr", {}, labels.map((text, n) => el("th", kind(n), text))),
    rows.map((cells) => el("tr", {}, cells.map((cell, n) => el("td", { ...kind(n), "data-label": labels[n] }, cell)))),
  );
}

// Leaves the list alone unless it has changed, so that a refresh never closes it.
function offer(select, options, preferred) {
  const wanted = JSON.stringify(options);
  if (select.dataset.offered === wanted) return;
  const kept = [select.value, preferred].find((value) => options.some(([each]) => each === value));
  select.dataset.offered = wanted;
  select.replaceChildren(...options.map(([value, text]) => el("option", { value, ...(value === preferred && { selected: "" }) }, text)));
  if (kept !== undefined) select.value = kept;
}

function forget(select) {
  select.replaceChildren();
  delete select.dataset.offered;
}

const DATED = { day: "numeric", month: "short" };
const localMoment = (instant, zone) => localTime(instant, zone, DATED);
// The daemon's texts spell their times in UTC, for logs and programs.
const onClock = (text, zone) =>
  text.replace(/\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ/g, (utc) => (zone ? localMoment(Date.parse(utc) / 1000, zone) : utc));

function countdown(seconds) {
  if (seconds < 0) return "closed";
  const parts = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  return parts.map((part, n) => String(part).padStart(n ? 2 : 1, "0")).join(":");
}

function age(seconds) {
  const minutes = Math.max(Math.floor(seconds / 60), 0);
  if (minutes < 120) return `${minutes} min`;
  return minutes < 2880 ? `${Math.floor(minutes / 60)} h` : `${Math.floor(minutes / 1440)} days`;
}

// The daemon's clock, which the gates follow, and not the browser's.
let skew = 0;
const now = () => Date.now() / 1000 + skew;
const timer = (at) => el("b", { "data-until": at });

async function call(route, query, order, token = sessionStorage.getItem("token")) {
  const reply = await fetch(`api/${route}?${new URLSearchParams(query)}`, {
    method: order ? "POST" : "GET",
    body: order && JSON.stringify(order),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token.replace(/[^ -~]/g, "?")}` }) },
    signal: AbortSignal.timeout(20000),
  }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  const content = await reply.json().catch(() => ({ error: `The daemon answered ${reply.status}.` }));
  if (content.error) throw Object.assign(new Error(content.error), { status: reply.status });
  return content;
}
