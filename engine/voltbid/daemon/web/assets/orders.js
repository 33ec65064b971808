// The orders that can be given to the site that is shown.

// The second half of a double click comes within this time.
const DOUBLE_CLICK_MS = 500;
let isGiving = false;

const orderButton = (text, kind, form) => el("button", { type: "button", "data-order": JSON.stringify([kind, form]) }, text);

// Bids can be answered only where they are on screen, and the answer names their revision.
function heldNotice(site, { stage, day, revision, answer_by: due, if_unanswered: fate }, mayOrder) {
  const exposure = site.held_exposure[`${stage} ${day}`];
  const text = el("p", {}, [
    `Revision ${revision} of the ${stage} bids for ${day} waits for approval. Answer within `,
    timer(due),
    `: at ${localMoment(due, site.timezone)} they are ${fate === "send" ? "sent" : "withheld"}. `,
    exposure !== undefined && el("b", { class: "exposure" }, `With them, a spike could cost ${amount(exposure)} ${site.currency}.`),
  ]);
  if (day !== site.day) return el("section", {}, text, el("a", { href: siteLink(site.name, day) }, "Look at the bids"));
  const form = { stage, day, revision };
  return el("section", {}, text, mayOrder && [orderButton("Approve", "approve", form), orderButton("Decline", "decline", form)]);
}

function showOrders(site, state, fleet) {
  const mayOrder = fleet.takes_orders && Boolean(sessionStorage.getItem("token"));
  const why = fleet.takes_orders ? "Enter your name and the token above to give orders." : "Read-only: the daemon has no token.";
  for (const id of ["orders", "actions"]) byId(id).disabled = !mayOrder;
  // Each has a place of its own, so that a second click cannot undo the first.
  [byId("pause").disabled, byId("resume").disabled] = [Boolean(state?.is_paused), !state?.is_paused];
  show("read-only", mayOrder ? `Times are on the market's clock, ${site.timezone}.` : why);
  show("held", (state?.held ?? []).map((each) => heldNotice(site, each, mayOrder)));
  const same = (names) => names.map((name) => [name, name]);
  for (const form of ["outage", "override"]) offer(byId(form).elements.resource, same(site.resources));
  offer(byId("override").elements.stage, same(site.stages), "real-time");
  offer(byId("override").elements.product, same(site.products));
  const inForce = [
    ...site.outages.map(({ id, text, start }) => [
      local(text),
      start <= now() ? orderButton("End now", "outage", { id, end: "now" }) : orderButton("Cancel", "outage", { id, cancel: true }),
    ]),
    ...site.overrides.map(({ id, text }) => [`Override ${id}: ${local(text)}`, orderButton("Withdraw", "withdraw", { id })]),
  ];
  show("in-force", el("h3", {}, "In force"), list(inForce, "No declared outage, and no override."));
}

function clearForm(form) {
  form.reset();
  form.querySelectorAll(".step + .step").forEach((step) => step.remove());
}

function clearOrders() {
  byId("answer").hidden = true;
  byId("why").value = "";
  for (const form of [byId("outage"), byId("override")]) {
    clearForm(form);
    form.querySelectorAll("select").forEach(forget);
  }
}

// `ask` gives the order's fields, or nothing to give no order. `source` is a form to clear after it.
async function give(kind, ask = () => ({}), source) {
  const form = !isGiving && ask();
  if (!form) return;
  isGiving = true;
  const [answer, settled] = [byId("answer"), new Promise((resolve) => setTimeout(resolve, DOUBLE_CLICK_MS))];
  const signature = { site: shown.site.name, who: sessionStorage.getItem("who") ?? "", why: byId("why").value };
  let [text, tone] = ["", "bad"];
  document.body.ariaBusy = true;
  try {
    const order = await call("orders", {}, { ...signature, kind, ...form });
    text = order.outcome || `Order ${order.id} is stored, and the daemon has not answered yet.`;
    tone = { done: "good", pending: "warn" }[order.state] ?? "bad";
  } catch (error) {
    text = error.message;
  }
  if (tone !== "bad") byId("why").value = "";
  if (tone !== "bad" && source) clearForm(source);
  const prefix = shown.site?.name === signature.site ? "" : `${signature.site}: `;
  Object.assign(answer, { textContent: prefix + local(text), className: tone, hidden: false });
  await Promise.all([refresh(), settled]);
  document.body.ariaBusy = isGiving = false;
}

function fields(inputs) {
  const given = [...inputs].filter((field) => field.name && field.value !== "");
  return Object.fromEntries(given.map((field) => [field.name, field.type === "number" ? field.valueAsNumber : field.value]));
}

function outageOf(form) {
  const outage = fields(form.elements);
  if ("power_mw" in outage || "energy_mwh" in outage) return outage;
  const [start, end] = [outage.start ?? "now", outage.end ?? "further notice"].map((time) => time.replace("T", " "));
  return confirm(`Take ${outage.resource} of ${shown.site.name} fully out, from ${start} until ${end}?`) && outage;
}

// A step's MW is sold above its price, or bought below it. One step may have no price.
function overrideOf(form) {
  const { mw, price, ...rest } = fields(form.elements);
  const steps = [...form.querySelectorAll(".step")].map((step) => fields(step.querySelectorAll("input"))).filter((step) => "mw" in step);
  if (steps.length === 1 && !("price" in steps[0])) return { ...rest, mw: steps[0].mw };
  steps.sort((a, b) => a.price - b.price || a.mw - b.mw);
  const points = steps.flatMap(({ price, mw }, n) =>
    mw > 0
      ? [[price, Math.max(steps[n - 1]?.mw ?? 0, 0)], [price, mw]]
      : [[price, mw], [price, Math.min(steps[n + 1]?.mw ?? 0, 0)]],
  );
  return { ...rest, points };
}

function addStep() {
  const last = [...byId("override").querySelectorAll(".step")].at(-1);
  const step = last.cloneNode(true);
  for (const input of step.querySelectorAll("input")) Object.assign(input, { value: "", required: false });
  last.after(step);
  step.querySelector("input").focus();
}

// Among several steps, each needs its price.
function requirePrices() {
  const filled = [...byId("override").querySelectorAll(".step")].filter((step) => step.querySelector("[name=mw]").value);
  for (const price of byId("override").querySelectorAll("[name=price]")) {
    price.required = filled.length > 1 && filled.includes(price.closest(".step"));
  }
}
