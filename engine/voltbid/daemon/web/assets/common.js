// Names come from users. They enter the page only as text nodes, never as markup.

const byId = (id) => document.getElementById(id);

function el(tag, { onclick, ...attributes } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), { onclick });
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}

const show = (id, ...children) => byId(id).replaceChildren(...children.flat());
const quiet = (text) => el("span", { class: "quiet" }, text);
const tag = (text, tone) => el("span", { class: `tag ${tone}` }, text);
const list = (items, none) =>
  items.length ? el("ul", {}, items.map((item) => el("li", {}, item))) : quiet(none);

// A header that starts with # heads a column of numbers.
function table(headers, rows, none) {
  if (!rows.length) return quiet(none);
  const kind = (n) => (headers[n].startsWith("#") ? { class: "number" } : {});
  return el(
    "table",
    {},
    el("tr", {}, headers.map((text, n) => el("th", kind(n), text.replace("#", "")))),
    rows.map((cells) => el("tr", {}, cells.map((cell, n) => el("td", kind(n), cell)))),
  );
}

// Leaves the list alone unless it has changed, so that a refresh never closes it.
function offer(select, options, preferred) {
  const wanted = JSON.stringify(options);
  if (select.dataset.offered === wanted) return;
  const kept = [select.value, preferred].find((value) => options.some(([each]) => each === value));
  select.dataset.offered = wanted;
  select.replaceChildren(...options.map(([value, text]) => el("option", { value }, text)));
  if (kept !== undefined) select.value = kept;
}

const localMoment = (instant, zone) => localTime(instant, zone, { day: "numeric", month: "short" });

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
const timer = (at) => el("b", { "data-until": at }, countdown(at - now()));

async function call(route, query, order) {
  const token = sessionStorage.getItem("token");
  const reply = await fetch(`api/${route}?${new URLSearchParams(query)}`, {
    method: order ? "POST" : "GET",
    body: order && JSON.stringify(order),
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    signal: AbortSignal.timeout(20000),
  }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  const content = await reply.json().catch(() => ({ error: `The daemon answered ${reply.status}.` }));
  if (content.error) throw new Error(content.error);
  return content;
}
