// The fleet overview and a sensor's plot. Plotly reads tags in text, so every name goes through `literal`.

const COLOURS = { value: "#1c2430", expected: "#1f5fbf", band: "rgba(31,95,191,.14)", peer: "rgba(120,130,145,.45)" };
const MARKS = {
  [ANOMALOUS]: { name: page.forecast ? "outside" : "anomalous", marker: { color: "#c62828", size: 8 } },
  [CLEARED]: { name: "cleared", marker: { color: "#1b7f5a", size: 9, symbol: "diamond-open", line: { width: 2 } } },
};
const SHADES = { cleared: "rgba(27,127,90,.08)", caught: "rgba(31,95,191,.08)" };
const BASE = { font: { family: "system-ui, sans-serif", size: 12, color: "#5d6877" }, dragmode: "zoom" };
const OPTIONS = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const [MOST_DRAWN, MOST_OF_A_PEER, GAP_CADENCES, HIGHEST_SCORE, LONGEST_NAME] = [2400, 800, 6, 5, 28];

const literal = (text) => text.replace(/[&<>%]/g, (character) => `&#${character.charCodeAt(0)};`);
const label = (name) => literal(name.length > LONGEST_NAME ? `…${[...name].slice(1 - LONGEST_NAME).join("")}` : name);
const tidy = (number) => (Number.isFinite(number) ? number : null);

async function drawOverview({ rows, start, step, scores, cleared }, onClick) {
  const names = rows.map((index) => label(page.series[index].name));
  const trace = {
    type: "heatmap",
    x: Array.from({ length: scores[0].length + 1 }, (_, column) => stamp(start + column * step)),
    z: scores,
    text: scores.map((row, place) => row.map(() => names[place])),
    zmin: 0,
    zmax: 3,
    ygap: 1,
    hoverongaps: false,
    colorscale: [[0, "#f1f4f8"], [0.332, "#d9e2ef"], [0.333, "#f6c566"], [0.666, "#e2622f"], [1, "#9d1717"]],
    colorbar: { thickness: 10, outlinewidth: 0, tickvals: [0, 1, 2, 3], ticktext: ["0", "1", "2", "3+"] },
    hovertemplate: "%{text}<br>%{x}<br>highest score %{z}<extra></extra>",
  };
  const green = scores.map((row) => row.map(() => null));
  for (const [row, column] of cleared) green[row][column] = 1;
  const calmed = { ...trace, z: green, colorscale: [[0, "#8fd0b6"], [1, "#8fd0b6"]], showscale: false, hoverinfo: "skip", hovertemplate: "" };
  const layout = {
    ...BASE,
    height: 40 + Math.max(11 * rows.length, 70),
    margin: { t: 4, r: 0, b: 24, l: 10 },
    xaxis: { type: "date", showgrid: false, fixedrange: true, automargin: true },
    yaxis: { tickvals: names.map((_, place) => place), ticktext: names, tickfont: { size: 10 }, ticks: "",
      autorange: "reversed", showgrid: false, zeroline: false, fixedrange: true, automargin: true },
  };
  byId("heat").style.height = `${layout.height}px`;
  const plot = await Plotly.newPlot("heat", [trace, calmed], layout, OPTIONS);
  plot.on("plotly_click", ({ points: [{ pointIndex: [row, column] }] }) => {
    onClick(rows[row], start + column * step, start + (column + 1) * step);
  });
}

/** Rows in runs, which end where the sensor was silent or `name` has no number. */
function runsOf(points, rows, name) {
  const steps = rows.slice(1).map((row, place) => points.time[row] - points.time[rows[place]]);
  const [longest, runs] = [GAP_CADENCES * quantiles(steps, 0.75)[0], [[]]];
  rows.forEach((row, place) => {
    const silent = steps[place - 1] > longest && row === rows[place - 1] + 1;
    if ((silent || !Number.isFinite(points[name][row])) && runs.at(-1).length) runs.push([]);
    if (Number.isFinite(points[name][row])) runs.at(-1).push(row);
  });
  return runs.filter((run) => run.length);
}

function line(points, rows, name, style, scale = (x) => x) {
  const path = runsOf(points, rows, name).flatMap((run) => [...run, null]);
  return {
    mode: "lines",
    x: path.map((row) => (row === null ? null : stamp(points.time[row]))),
    y: path.map((row) => (row === null ? null : tidy(scale(points[name][row])))),
    ...style,
  };
}

function band(points, rows) {
  const corners = runsOf(points, rows, "upper").flatMap((run) => [
    ...run.map((row) => [stamp(points.time[row]), points.upper[row]]),
    ...run.toReversed().map((row) => [stamp(points.time[row]), tidy(points.lower[row])]),
    [null, null],
  ]);
  const [x, y] = [0, 1].map((place) => corners.map((corner) => corner[place]));
  const name = page.forecast ? "95% interval" : "expected band";
  return { name, x, y, mode: "lines", fill: "toself", fillcolor: COLOURS.band, line: { width: 0 }, hoverinfo: "skip" };
}

/** A peer's usual level and spread are made this sensor's, so that what they share is seen at a glance. */
function peerLine(peer, own, range, first) {
  const usual = (points) => {
    const rows = rowsBetween(points, [2 * range[0] - range[1], 2 * range[1] - range[0]], "value", Infinity);
    const [low, middle, high] = quantiles(rows.map((row) => points.value[row]), 0.15, 0.5, 0.85);
    return [middle, high - low];
  };
  const [[theirs, spread], [ours, wanted]] = [usual(peer), usual(own)];
  const style = { name: "peers", legendgroup: "peers", showlegend: first, hoverinfo: "skip", line: { color: COLOURS.peer, width: 1 } };
  const rows = rowsBetween(peer, range, "value", MOST_OF_A_PEER);
  return line(peer, rows, "value", style, (x) => ours + (x - theirs) * (wanted / spread || 0));
}

function marks(points, rows, height, axis) {
  return Object.entries(MARKS).map(([mark, style]) => {
    const chosen = rows.filter((row) => points.mark[row] === Number(mark));
    const [x, y] = [chosen.map((row) => stamp(points.time[row])), chosen.map(height)];
    const marker = { ...style.marker, size: style.marker.size / (chosen.length > 100 ? 2 : 1) };
    return { name: style.name, marker, x, y, mode: "markers", yaxis: axis, hoverinfo: "skip" };
  });
}

/** A sensor's value in its band, over its peers. The axis is the sensor's, whatever they do. */
function sensorTraces({ judged, others }, range) {
  const rows = rowsBetween(judged, range, "value", MOST_DRAWN);
  const mode = rows.length < 40 ? "lines+markers" : "lines";
  const expected = { name: page.forecast ? "forecast" : "expected", mode, line: { color: COLOURS.expected, width: 1.2, dash: "dot" } };
  const value = { name: "value", mode, line: { color: COLOURS.value, width: rows.length > 600 ? 1 : 1.7 } };
  const own = [band(judged, rows), line(judged, rows, "expected", expected), line(judged, rows, "value", value)];
  const [low, high] = quantiles(own.flatMap((trace) => trace.y.filter((y) => y !== null)), 0, 1);
  const margin = 0.08 * (high - low || Math.abs(high) || 1);
  const peers = others.map(({ points }, place) => peerLine(points, judged, range, place === 0));
  const axis = { hoverformat: ".6~g", range: Number.isFinite(low) ? [low - margin, high + margin] : [0, 1] };
  return [[...peers, ...own, ...marks(judged, rows, (row) => judged.value[row], "y")], axis];
}

/** A machine's channels, each in a lane of its own. Those that the alert names are dark. */
function machineTraces({ others }, range) {
  const traces = others.map(({ points, name, named }, lane) => {
    const rows = rowsBetween(points, range, "value", MOST_OF_A_PEER);
    const [low, high] = quantiles(rows.map((row) => points.value[row]), 0, 1);
    const style = { name: label(name), showlegend: false, line: { color: named ? COLOURS.value : "#8b95a3", width: 1 } };
    const hover = { customdata: line(points, rows, "value").y, hovertemplate: "%{customdata:.6~g}" };
    return line(points, rows, "value", { ...style, ...hover }, (x) => 0.84 * ((x - (low + high) / 2) / (high - low) || 0) - lane);
  });
  const ticks = { tickvals: others.map((_, lane) => -lane), ticktext: others.map(({ name }) => label(name)) };
  return [traces, { ...ticks, range: [0.5 - others.length, 0.5], showgrid: false }];
}

function drawSeries(view, range) {
  const { judged, machine, item } = view;
  const [traces, upperAxis] = (machine ? machineTraces : sensorTraces)(view, range);
  const scored = rowsBetween(judged, range, "score", MOST_DRAWN);
  const capped = (score) => Math.min(score, HIGHEST_SCORE);
  const style = { name: "score", yaxis: "y2", showlegend: false, line: { color: "#6b7585", width: 1 } };
  traces.push(line(judged, scored, "score", style, capped));
  if (machine) traces.push(...marks(judged, scored, (row) => capped(judged.score[row]), "y2"));
  const shapes = [{ type: "line", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: 1, y1: 1, line: { color: "#c62828", width: 1, dash: "dash" } }];
  if (item) {
    const [x0, x1] = [item.start - (range[1] - range[0]) / 300, (item.end ?? range[1]) + (range[1] - range[0]) / 300].map(stamp);
    shapes.push({ type: "rect", layer: "below", x0, x1, yref: "paper", y0: 0, y1: 1, line: { width: 0 }, fillcolor: SHADES[item.style] ?? "rgba(198,40,40,.08)" });
  }
  const axis = { fixedrange: true, gridcolor: "#eceff3", zeroline: false, automargin: true };
  const layout = {
    ...BASE,
    shapes,
    showlegend: true,
    hovermode: "x unified",
    margin: { t: 30, r: 8, b: 40, l: 50 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    xaxis: { type: "date", range: range.map(stamp), anchor: "y2", gridcolor: "#eceff3" },
    yaxis: { ...axis, domain: [0.24, 1], ...upperAxis },
    yaxis2: { ...axis, domain: [0, 0.18], hoverformat: ".2f", rangemode: "tozero", nticks: 4, title: { text: "score" } },
  };
  return Plotly.react("plot", traces.filter((trace) => trace.x.length), layout, OPTIONS);
}
