// The page: its figures, the list, and which sensor is shown. Users' text only ever becomes a text node.

const [PAGE_ROWS, READINGS_AROUND, MOST_RELATED] = [200, 72, 8];
const lasted = (item) => (item.end === null ? Infinity : item.end - item.start);
const COLUMNS = [
  { title: `raised (${page.zone === "UTC" ? "UTC" : "local"})`, key: (item) => item.raised, text: (item) => shortStamp(item.raised) },
  { title: "sensor", key: (item) => item.subject, text: (item) => item.subject },
  { title: "kind", key: (item) => item.kind, text: (item) => element("span", item.kind, "badge") },
  { title: "score", key: (item) => item.score ?? -1, text: (item) => (item.score >= 1000 ? "1000+" : (item.score?.toFixed(1) ?? "")) },
  { title: "lasted", key: lasted, text: (item) => (item.end === null ? "open" : lasted(item) ? duration(lasted(item)) : "once") },
];
const names = new Intl.Collator("en", { numeric: true });
const list = { column: COLUMNS[3], sign: -1, shown: PAGE_ROWS, selected: null };
let view = null;
let range = null;
let requests = 0;

function element(tag, content, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...[content].flat());
  return made;
}

function listed() {
  const [wanted, { key }] = [byId("search").value.toLowerCase(), list.column];
  return page.items
    .filter((item) => item.style !== "cleared" || byId("cleared").checked)
    .filter((item) => `${item.subject} ${item.kind} ${item.style} ${item.reason}`.toLowerCase().includes(wanted))
    .sort((a, b) => list.sign * (typeof key(a) === "string" ? names.compare(key(a), key(b)) : key(a) - key(b)) || a.raised - b.raised);
}

function drawList() {
  const items = listed();
  const rows = items.slice(0, list.shown).map((item) => {
    const row = element("tr", COLUMNS.map(({ text }) => element("td", text(item))), item.style);
    Object.assign(row, { item, title: `${item.subject}: ${item.reason}`, tabIndex: 0, onfocus: () => select(item) });
    row.onkeydown = (event) => {
      const next = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling }[event.key];
      if (next) event.preventDefault();
      next?.focus();
    };
    return row;
  });
  byId("rows").replaceChildren(...rows);
  COLUMNS.forEach((column, place) => {
    byId("headers").children[place].ariaSort = column !== list.column ? "none" : list.sign > 0 ? "ascending" : "descending";
  });
  byId("count").textContent = `${items.length.toLocaleString("en")} listed`;
  byId("more").hidden = items.length <= list.shown;
  byId("empty").hidden = items.length > 0;
  byId("empty").textContent = byId("search").value ? "Nothing matches." : "There are none.";
  markSelected();
}

function markSelected() {
  for (const row of byId("rows").children) row.ariaSelected = row.item === list.selected;
}

function select(item) {
  return item === list.selected ? null : show(item.series, item, item.start, item.end ?? item.raised);
}

/** Plot a series around two times, or whole. */
async function show(index, item, from, to) {
  const [request, series] = [++requests, page.series[index]];
  list.selected = item;
  markSelected();
  byId("subject").textContent = item?.subject ?? series.name;
  byId("reason").textContent = item?.reason ?? (page.forecast ? "All readings and forecasts." : "No incident is selected.");
  byId("reason").className = item?.style ?? "";
  byId("plot").hidden = !series;
  if (!series) {
    byId("about").textContent = "";
    byId("peers").textContent = "This sensor is not among those that are plotted.";
    return;
  }
  const related = [...new Set([...(item?.named ?? []), ...series.peers])].slice(0, MOST_RELATED);
  const [judged, ...points] = await Promise.all([index, ...related].map(pointsOf));
  if (request !== requests) return;
  const others = related.map((each, place) => ({
    points: points[place],
    name: series.machine ? page.series[each].name.replace(`${series.name}/`, "") : page.series[each].name,
    named: item?.named.includes(each),
  }));
  const peers = others.map(({ name }) => name).join(", ");
  byId("about").textContent = series.name === byId("subject").textContent ? series.about : `showing ${series.name}`;
  byId("peers").textContent = series.machine || !peers ? "" : `In grey, brought to the same scale: ${peers}.`;
  view = { judged, others, machine: series.machine, item };
  if (from === undefined) return zoom(whole());
  const before = judged.time[Math.max(rowAt(judged, from) - READINGS_AROUND, 0)];
  const reach = Math.max(from - before, (to - from) / 2, 1000);
  return zoom([from - reach, to + reach / 1.5]);
}

function whole() {
  const { time } = view.judged;
  const last = Math.max(time.at(-1), view.item?.end ?? view.item?.raised ?? -Infinity);
  const margin = (last - time[0]) / 100 || 1000;
  return [time[0] - margin, last + margin];
}

async function zoom([from, to]) {
  const [first, last] = whole();
  range = from < last && to > first && to - from >= 2 ? [Math.max(from, first), Math.min(to, last)] : [first, last];
  const plot = await drawSeries(view, range);
  plot.removeAllListeners("plotly_relayout");
  plot.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change) zoom(plot.layout.xaxis.range.map(fromStamp));
  });
}

function scale(factor) {
  if (!view) return;
  const [from, to] = range;
  const middle = view.item && from <= view.item.raised && view.item.raised <= to ? view.item.raised : (from + to) / 2;
  zoom([middle - factor * (middle - from), middle + factor * (to - middle)]);
}

function fromOverview(index, from, to) {
  const near = page.items.filter((item) => item.series === index && item.start <= to && (item.end ?? Infinity) >= from);
  const [worst] = near.sort((a, b) => b.score - a.score);
  byId("detail").scrollIntoView({ block: "nearest" });
  return worst ? select(worst) : show(index, null, from, to);
}

async function start() {
  document.title = `${page.title}: Sensieve report`;
  byId("title").textContent = page.title;
  byId("subtitle").textContent = page.subtitle;
  byId("notes").textContent = [`Times are in ${page.zone}.`, ...page.notes].join(" ");
  byId("tiles").append(...page.tiles.map(([name, figure]) => element("div", [element("dt", name), element("dd", figure)])));
  for (const { title, headers, rows } of page.tables) {
    const row = (tag) => (cells) => element("tr", cells.map((cell) => element(tag, cell)));
    byId("tables").append(element("section", [element("h2", title), element("table", [row("th")(headers), ...rows.map(row("td"))])]));
  }
  for (const column of COLUMNS) {
    const button = element("button", column.title);
    button.onclick = () => {
      Object.assign(list, { column, sign: column === list.column ? -list.sign : COLUMNS.indexOf(column) < 3 ? 1 : -1 });
      drawList();
    };
    byId("headers").append(element("th", button));
  }
  document.body.classList.toggle("forecast", page.forecast);
  if (page.forecast) byId("list-title").textContent = "Outside the interval";
  else if (page.tables.length) byId("list-title").textContent = "Incidents and known events";
  byId("cleared-label").hidden = !page.items.some((item) => item.style === "cleared");
  byId("cleared").checked = true;
  byId("search").oninput = byId("cleared").onchange = drawList;
  byId("more").onclick = () => {
    list.shown += PAGE_ROWS;
    drawList();
  };
  byId("zoom-in").onclick = () => scale(1 / 3);
  byId("zoom-out").onclick = () => scale(3);
  byId("zoom-all").onclick = () => view && zoom(whole());
  drawList();
  if (page.overview) {
    byId("overview").hidden = false;
    byId("overview-note").textContent = `The highest score over time, of ${page.overview.note}; green where context cleared the flags. Click to plot.`;
    await drawOverview(page.overview, fromOverview);
  }
  const [first] = listed();
  if (first && !page.forecast) await select(first);
  else if (page.series.length) await show(0, null);
  document.body.dataset.ready = "";
}

start();
