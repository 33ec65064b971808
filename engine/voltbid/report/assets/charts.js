"use strict";

const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a68a6", "#8c8c00"];

function embeddedData(element) {
  return JSON.parse(element.querySelector("script").textContent);
}

function draw(element, traces, layout) {
  const axis = { gridcolor: "#e8ecf0", zerolinecolor: "#aab3bf", automargin: true };
  const template = {
    layout: {
      height: 330,
      colorway: COLOURS,
      font: { family: "system-ui, sans-serif", color: "#1c2430" },
      title: { x: 0, y: 0.97, font: { size: 15 } },
      // The title and the toolbar have a row of their own, above the legend.
      margin: { t: 62, r: 16, b: 44, l: 64 },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      showlegend: traces[0]?.type !== "heatmap",
      xaxis: axis,
      yaxis: axis,
    },
  };
  Plotly.react(element, traces, { ...layout, template }, { displaylogo: false, responsive: true });
}

for (const element of document.querySelectorAll(".chart")) {
  const chart = embeddedData(element);
  draw(element, chart.data, chart.layout);
}
