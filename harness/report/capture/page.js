"use strict";
// The charts of a capture's streams. They use what report.js defines, and so wait until that has run.

function breakMarks(chart, top) {
  const colours = { network: RED, sender: PURPLE, unknown: ORANGE };
  const groupOf = (each) => (each.kind === "pause" ? "pause" : each.cause);
  const colourOf = (group) => colours[group] ?? GREY;
  const names = { network: "by the network", sender: "by the sender", unknown: "undecided", pause: "pause" };
  const traces = Object.entries(names).map(([group, name]) => {
    const own = chart.breaks.filter((each) => groupOf(each) === group);
    return {
      name, x: own.map((each) => each.time_s), y: own.map(() => top), text: own.map((each) => literal(each.kind)),
      hovertext: own.map((each) => literal(each.text)), hoverinfo: "x+text", textposition: "middle right", cliponaxis: false,
      mode: group !== "pause" && chart.breaks.filter((each) => each.kind !== "pause").length <= 6 ? "markers+text" : "markers",
      marker: { color: colourOf(group), symbol: "triangle-down", size: 10 },
    };
  });
  const band = (from, to, colour) => (
    { type: "rect", xref: "x", yref: "y domain", x0: from, x1: to, y0: 0, y1: 1, fillcolor: colour, opacity: 0.14, line: { color: colour, width: 1 }, layer: "below" }
  );
  const shapes = chart.breaks.map((each) => band(each.time_s, each.time_s + each.length_s, colourOf(groupOf(each))));
  if (chart.undecided_s.length) shapes.push(band(...chart.undecided_s, ORANGE));
  return { traces, shapes };
}

function deviceTraces(chart, top) {
  if (!chart.device_ms) return [];
  const glitches = Object.entries(GLITCH_STYLES).map(([kind, [color, symbol]]) => {
    const x = chart.events.filter((event) => event[0] === kind).map((event) => event[1]);
    return { name: kind, x, y: x.map(() => top), mode: "markers", marker: { color, symbol, size: 7 }, hoverinfo: "x+name" };
  });
  return [{ name: "device delay", x: chart.device_s, y: chart.device_ms, mode: "lines", line: { color: BLUE, width: 2.5 } }, ...glitches];
}

// Each band has its own scale, and so its own line.
function eModelTraces(chart) {
  return [...new Set(chart.intervals.map((interval) => interval[4]))].map((band, index) => {
    const own = chart.intervals.filter((interval) => interval[4] === band);
    return {
      name: `E-model, ${band}`, yaxis: "y2", mode: "lines", line: { color: [GREEN, PURPLE, BLUE][index], width: 3 },
      x: own.flatMap(([time, length]) => [time, time + length, null]), y: own.flatMap(([, , mos]) => [mos, mos, null]),
      customdata: own.flatMap(([, , , r]) => [r, r, null]), hovertemplate: "MOS %{y:.2f}, R %{customdata:.1f}",
    };
  });
}

function drawStream(element) {
  const chart = charts[element.dataset.stream];
  const highest = known([...chart.packet_ms, ...(chart.device_ms ?? [])]).reduce((a, b) => Math.max(a, b), 10);
  const lowest = chart.packet_ms.reduce((a, b) => Math.min(a, b), 0);
  const height = (share) => highest + share * (highest - lowest);
  const marks = breakMarks(chart, height(0.16));
  const isRated = chart.intervals.length > 0;
  plot(element, [...networkTraces(chart), ...marks.traces, ...deviceTraces(chart, height(0.07)), ...eModelTraces(chart)], {
    showlegend: true, shapes: marks.shapes,
    xaxis: axis("Time in the stream, s", { anchor: isRated ? "y2" : "y" }),
    yaxis: axis(chart.axis, { domain: [isRated ? 0.3 : 0, 1], range: [height(-1.05), height(0.22)] }),
    ...(isRated ? { yaxis2: axis("E-model MOS", { domain: [0, 0.25], range: [0.8, 4.7], fixedrange: true }) } : {}),
  });
}

document.addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll("[data-stream]").forEach((element) => setTimeout(() => drawStream(element)));
});

document.addEventListener("click", ({ target }) => {
  const { show, from, to } = target.dataset;
  if (show === undefined) return;
  const element = document.querySelector(`[data-stream="${show}"]`);
  Plotly.relayout(element, { "xaxis.range": [Number(from) - 1.5, Number(to) + 1.5] });
  element.scrollIntoView({ block: "nearest" });
});
