"use strict";
const charts = JSON.parse(document.getElementById("charts").textContent);
const [GREY, BLUE, RED, ORANGE, GREEN, PURPLE] = ["#98a2b0", "#1558b0", "#c0262d", "#e08a00", "#1e7b45", "#7a3fb0"];
const GLITCH_STYLES = {
  jump: [PURPLE, "diamond"], stretch: [GREEN, "triangle-up"], dropout: [RED, "square"], concealed: [ORANGE, "circle"],
};

function plot(element, traces, layout) {
  const common = {
    margin: { l: 64, r: 16, t: 40, b: 46 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom" },
    modebar: { orientation: "v" },
  };
  const buttons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  return Plotly.newPlot(element, traces, { ...common, ...layout }, { responsive: true, displaylogo: false, modeBarButtons: buttons });
}

const axis = (text, more) => ({ title: { text }, zeroline: false, gridcolor: "#e8ebef", ...more });
const known = (values) => values.filter((value) => value !== null);

// Thousands of dots as one path of short dashes: separate markers make zooming slow.
function dashes(times, values, width) {
  return { x: times.flatMap((time) => [time, time + width, null]), y: values.flatMap((value) => [value, value, null]) };
}

function networkTraces(chart) {
  return [
    { name: "network delay", ...dashes(chart.packet_s, chart.packet_ms, 0.02), mode: "lines", line: { color: GREY, width: 3, simplify: false } },
    { name: "lost packet", x: chart.lost_s, y: chart.lost_s.map(() => 0), mode: "markers", marker: { color: RED, symbol: "x-thin-open", size: 7 } },
  ];
}

function drawJitter(element, chart) {
  const pair = 2 * chart.window_s;
  const heights = known([...chart.packet_ms, ...chart.track_ms, ...chart.sentence_ms]);
  const top = 1.1 * heights.reduce((a, b) => Math.max(a, b), 10);
  const glitches = Object.entries(GLITCH_STYLES).map(([kind, [color, symbol]]) => {
    const x = chart.events.filter((event) => event[0] === kind).map((event) => event[1]);
    return { name: kind, x, y: x.map(() => top), mode: "markers", marker: { color, symbol, size: 7 }, hoverinfo: "x+name" };
  });
  plot(element, [
    ...networkTraces(chart),
    { name: chart.is_start_unknown ? "change of device delay (start unknown)" : "device delay", x0: 0, dx: chart.step_s, y: chart.track_ms, mode: "lines", line: { color: BLUE, width: 2.5 } },
    { name: "sentence delay", x0: chart.window_s / 2, dx: chart.window_s, y: chart.sentence_ms, mode: "markers", marker: { color: BLUE, symbol: "circle-open", size: 9 } },
    ...(chart.reported_ms ? [{ name: "as the device reports it", x0: chart.window_s / 2, dx: chart.window_s, y: chart.reported_ms, mode: "markers", marker: { color: GREEN, symbol: "cross", size: 8 } }] : []),
    ...glitches,
    { name: "distortion", x0: chart.distortion_step_s / 2, dx: chart.distortion_step_s, y: chart.distortion, yaxis: "y2", mode: "lines", fill: "tozeroy", line: { color: ORANGE, width: 1 }, showlegend: false },
    { name: "quality loss", type: "bar", x0: pair / 2, dx: pair, width: 0.94 * pair, y: chart.pair_losses, customdata: chart.pair_scores, yaxis: "y3", showlegend: false,
      marker: { color: chart.pair_losses.map((_, index) => (2 * index < chart.first_counted ? GREY : BLUE)) }, hovertemplate: "loss %{y:.2f}, score %{customdata:.2f}" },
  ], {
    xaxis: axis("Time in the speech, s", { anchor: "y3", range: [0, chart.sentence_ms.length * chart.window_s] }),
    yaxis: axis(chart.is_start_unknown ? "Each delay above its own least, ms" : "Delay above the network's least, ms", { domain: [0.44, 1], range: [-0.04 * top, 1.04 * top] }),
    yaxis2: axis("Distortion", { domain: [0.22, 0.4], fixedrange: true, range: [0, chart.distortion.reduce((a, b) => Math.max(a, b), 10)] }),
    yaxis3: axis("Quality loss", { domain: [0, 0.18], fixedrange: true, range: [Math.min(0, ...known(chart.pair_losses)), 1.05 * Math.max(0.3, ...known(chart.pair_losses))] }),
  });
  drawHistograms(document.getElementById("histograms-" + element.dataset.chart), chart);
}

function drawHistograms(element, chart) {
  const histogram = (values, unit, digits, title, axes) => {
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const size = unit * Math.max(1, Math.ceil((most - least) / unit / 30));
    const start = (Math.round(least / size) - 0.5) * size;
    const extremes = values.length ? ` (min ${least.toFixed(digits)}, max ${most.toFixed(digits)})` : " (none measured)";
    return [
      { type: "histogram", x: values, xbins: { start, size, end: most + size }, marker: { color: BLUE }, name: "", ...axes },
      axis(title + extremes, values.length ? { range: [least - 4 * size, most + 4 * size] } : {}),
    ];
  };
  const [delays, delayAxis] = histogram(known(chart.sentence_ms.slice(chart.first_counted)), 2, 1, "Sentence delay, ms", {});
  const [losses, lossAxis] = histogram(known(chart.pair_losses.slice(chart.first_counted / 2)), 0.05, 2, "Quality loss", { xaxis: "x2", yaxis: "y2" });
  plot(element, [delays, losses], {
    showlegend: false, bargap: 0.06, margin: { l: 64, r: 16, t: 16, b: 46 },
    xaxis: { ...delayAxis, domain: [0, 0.46] }, yaxis: axis("Sentences"),
    xaxis2: { ...lossAxis, domain: [0.54, 1], anchor: "y2" }, yaxis2: axis("Pairs", { anchor: "x2" }),
  });
}

function drawSkew(element, chart) {
  const traces = Object.entries(chart.lines).map(([name, y]) => (
    { name, x0: chart.window_s / 2, dx: chart.window_s, y, mode: "lines+markers", line: { color: name === "send" ? GREEN : BLUE } }
  ));
  plot(element, traces, { showlegend: true, xaxis: axis("Time, s"), yaxis: axis("Sentence delay, ms") });
}

function drawNetwork(element, chart) {
  plot(element, networkTraces(chart), { showlegend: true, xaxis: axis("Time, s"), yaxis: axis(chart.axis) });
}

function drawCurves(element, chart) {
  for (const panel of chart.panels) {
    const bounds = ["upper", "lower"].filter((name) => panel[name] && known(panel[name]).length).map((name) => (
      { name: name + " limit", x: panel.x, y: panel[name], mode: "lines", line: { color: RED, width: 1.5, dash: "dash" } }
    ));
    const curve = panel.labels.length
      ? { type: "bar", x: panel.labels, marker: { color: BLUE } }
      : { x: panel.x, mode: panel.x.length > 100 ? "lines" : "lines+markers", line: { color: BLUE, width: 1.5 }, marker: { size: 4 } };
    const ticks = [20, 50, 100, 200, 500, 1000, 2000, 5000, 10000, 20000];
    const scale = panel.is_log ? { type: "log", tickvals: ticks, ticktext: ticks.map(String) } : {};
    // A flat curve would otherwise be magnified until its rounding shows.
    const others = panel.others.map((other, index) => ({ ...curve, ...other, line: { color: [ORANGE, RED, GREEN][index % 3], width: 1.5, dash: "dot" } }));
    const all = known([...panel.y, ...[...others, ...bounds].flatMap((line) => line.y)]);
    const [least, most] = [Math.min(...all), Math.max(...all)];
    const span = panel.y_title.includes("dB") ? 10 : panel.y_title.endsWith("ms") ? 4 : 0;
    const range = most - least < span ? { range: [(least + most) / 2 - 0.6 * span, (least + most) / 2 + 0.6 * span] } : {};
    plot(element.appendChild(document.createElement("div")), [{ name: panel.name, y: panel.y, ...curve }, ...others, ...bounds], {
      showlegend: bounds.length + others.length > 0, xaxis: axis(panel.x_title, scale), yaxis: axis(panel.y_title, range),
    });
  }
}

// Plotly reads tags in names and labels.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const BESIDE = { legend: { orientation: "v", x: 1.01, y: 1 }, showlegend: true };

function drawTradeOff(element, chart) {
  const traces = chart.series.map(([name, points]) => ({
    name: literal(name), text: points.map((point) => literal(point[0])), x: points.map((point) => point[1]), y: points.map((point) => point[2]),
    mode: "markers", marker: { size: 10, opacity: 0.8 },
  }));
  plot(element, traces, { ...BESIDE, xaxis: axis("Delay, ms"), yaxis: axis("Quality, MOS") });
}

function drawTrend(element, chart) {
  const traces = chart.series.map(([name, y]) => ({ name: literal(name), y, text: chart.runs.map(literal), mode: "lines+markers" }));
  const step = Math.ceil(chart.runs.length / 20);
  const ticks = chart.runs.map((_, index) => index).filter((index) => index % step === 0);
  plot(element, traces, {
    ...BESIDE, xaxis: axis("", { tickvals: ticks, ticktext: ticks.map((index) => literal(chart.runs[index])), automargin: true }), yaxis: axis(chart.axis),
  });
}

const DRAW = { tradeoff: drawTradeOff, trend: drawTrend, jitter: drawJitter, skew: drawSkew, network: drawNetwork, curves: drawCurves };
const draw = (element) => DRAW[charts[element.dataset.chart].kind](element, charts[element.dataset.chart]);
// A whole standard has hundreds of charts, so those past the first few wait until they are about to be seen.
const watcher = new IntersectionObserver((entries) => {
  for (const { target } of entries.filter((entry) => entry.isIntersecting)) {
    watcher.unobserve(target);
    draw(target);
  }
}, { rootMargin: "800px" });
// One at a time, so that the verdicts can be read while a long report is still drawing.
document.querySelectorAll("[data-chart]").forEach((element, index) => (index < 20 ? setTimeout(() => draw(element)) : watcher.observe(element)));

let playing = null;
let stopTimer = null;
document.addEventListener("click", async ({ target }) => {
  const { clip, zoom, from, to } = target.dataset;
  if (zoom !== undefined) {
    const element = document.querySelector(`[data-chart="${zoom}"]`);
    Plotly.relayout(element, { "xaxis.range": [Number(from) - 1.5, Number(to) + 1.5] });
    element.scrollIntoView({ block: "nearest" });
  } else if (clip !== undefined) {
    clearTimeout(stopTimer);
    playing?.pause();
    const audio = (playing = document.getElementById("clip-" + clip));
    if (!audio.readyState) {
      // A clip that has not been loaded cannot be sought in, and would play from its start.
      await new Promise((loaded) => { audio.onloadeddata = loaded; audio.preload = "auto"; audio.load(); });
      if (audio !== playing) return;
    }
    audio.currentTime = Number(from);
    // A second click may stop the clip before it has begun.
    await audio.play().catch((error) => { if (error.name !== "AbortError") throw error; });
    if (audio === playing) stopTimer = setTimeout(() => audio.pause(), 1000 * (to - from));
  }
});
