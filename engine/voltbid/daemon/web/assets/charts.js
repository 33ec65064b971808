// Line charts in SVG. A series has points [x, y], where null is a gap, or is a band [x, low, high].

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [440, 230, 46, 20, 20, 24];
const svg = (name, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);

function roundTicks(values) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (low === high) [low, high] = [low - 1, high + 1];
  const rough = (high - low) / 5;
  const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((n) => n >= rough);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  return Array.from({ length: last - first + 1 }, (_, n) => (first + n) * step);
}

// Each value held from its own start to the next.
const steps = (points, length) =>
  points.flatMap(([x, ...ys]) => [[x, ...ys], [x + length, ...ys]]);

function chart({ series, unit, xTicks, xLabel, marker, including = [], none }) {
  series = series.filter((each) => each.points.some(([, y]) => y !== null));
  if (!series.length) return quiet(none);
  const values = series.flatMap((each) => each.points.flatMap(([, ...ys]) => ys));
  const yTicks = roundTicks([...including, ...values.filter((y) => y !== null)]);
  const scale = (ticks, from, to) => (value) =>
    from + ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (to - from);
  const [x, y] = [scale(xTicks, LEFT, WIDTH - RIGHT), scale(yTicks, HEIGHT - BOTTOM, TOP)];
  const path = (points) =>
    points
      .map(([px, py], n) => {
        if (py === null) return "";
        const place = `${x(px).toFixed(1)} ${y(py).toFixed(1)}`;
        return n && points[n - 1][1] !== null ? `L${place}` : `M${place}h0`;
      })
      .join("");
  const drawn = series.map(({ points, colour, style = "" }) => {
    if (style !== "band") return svg("path", { d: path(points), class: `line c${colour % 6} ${style}` });
    const outline = [...points, ...points.map(([px, , high]) => [px, high]).reverse()];
    return svg("path", { d: path(outline), class: `band c${colour}` });
  });
  const isMarked = marker > xTicks[0] && marker < xTicks.at(-1);
  const symbols = { band: "▒", dashed: "╌" };
  return el(
    "div",
    {},
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": series.map((s) => s.name).join(", ") },
      svg("text", { x: 0, y: 10 }, unit),
      yTicks.flatMap((tick) => [
        svg("line", { class: "grid", x1: LEFT, x2: WIDTH - RIGHT, y1: y(tick), y2: y(tick) }),
        svg("text", { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" }, amount(tick, 2)),
      ]),
      xTicks.map((tick) => svg("text", { x: x(tick), y: HEIGHT - 6, "text-anchor": "middle" }, xLabel(tick))),
      isMarked && svg("line", { class: "now", x1: x(marker), x2: x(marker), y1: TOP, y2: HEIGHT - BOTTOM }),
      drawn,
    ),
    el(
      "div",
      { class: "legend" },
      series.map((s) => el("span", { class: `c${s.colour % 6}` }, `${symbols[s.style] ?? "━"} ${s.name}`)),
    ),
  );
}

function dayChart(site, options) {
  const xTicks = [0, 4, 8, 12, 16, 20].map((hours) => site.start + hours * 3600).concat(site.end);
  return chart({ xTicks, xLabel: (at) => localTime(at, site.timezone), marker: now(), ...options });
}
