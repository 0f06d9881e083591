"use strict";
// The report's data, and each series unpacked when it is first needed. page.py has the layout.

const byId = (id) => document.getElementById(id);
const page = JSON.parse(byId("data").textContent);
const [NORMAL, ANOMALOUS, CLEARED] = [0, 1, 2];
const unpacked = new Map();

function pointsOf(index) {
  if (!unpacked.has(index)) unpacked.set(index, unpack(page.series[index]));
  return unpacked.get(index);
}

async function unpack({ data, count, origin }) {
  const packed = Uint8Array.from(atob(data), (character) => character.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  let at = 0;
  const column = (Kind, length) => {
    const size = Kind.BYTES_PER_ELEMENT;
    const joined = new Uint8Array(size * length);
    for (let plane = 0; plane < size; plane++) {
      for (let row = 0; row < length; row++) joined[row * size + plane] = bytes[at++];
    }
    return new Kind(joined.buffer);
  };
  const time = column(Float64Array, count);
  for (let row = 1; row < count; row++) time[row] += time[row - 1];
  const numbers = column(Float32Array, 5 * count);
  const points = { time, mark: column(Uint8Array, count) };
  ["value", "expected", "lower", "upper", "score"].forEach((name, place) => {
    const offset = name === "score" ? 0 : origin;
    points[name] = Float64Array.from(numbers.subarray(place * count, (place + 1) * count), (x) => x + offset);
  });
  return points;
}

/** The first row at or after a time. */
function rowAt({ time }, when) {
  let [low, high] = [0, time.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (time[middle] < when) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The rows to draw between two times: all, or the extremes and the first mark of each run. */
function rowsBetween(points, [from, to], name, most) {
  const first = Math.max(rowAt(points, from) - 1, 0);
  const last = Math.min(rowAt(points, to + 1) + 1, points.time.length);
  const run = last - first > most ? Math.ceil((2 * (last - first)) / most) : 1;
  const [rows, values] = [[], points[name]];
  for (let start = first; start < last; start += run) {
    let [low, high, marked] = [start, start, null];
    for (let row = start; row < Math.min(start + run, last); row++) {
      if (values[row] < values[low]) low = row;
      if (values[row] > values[high]) high = row;
      if (points.mark[row] && (marked === null || points.mark[row] < points.mark[marked])) marked = row;
    }
    rows.push(...[...new Set([low, high, marked ?? low])].sort((a, b) => a - b));
  }
  return rows;
}

function quantiles(numbers, ...shares) {
  const sorted = Float64Array.from(numbers).filter(Number.isFinite).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

const stamp = (time) => new Date(time).toISOString().slice(0, -1).replace("T", " ");
const fromStamp = (text) => Date.parse(`${(text + "0000-01-01 00:00:00".slice(text.length)).replace(" ", "T")}Z`);
const shortStamp = (time) => stamp(time).slice(0, 19).replace(/:00$/, "");

function duration(length) {
  const units = [["d", 864e5], ["h", 36e5], ["m", 6e4], ["s", 1e3], ["ms", 1]];
  const [unit, size] = units.find(([, each]) => length >= 2 * each || length === each) ?? units.at(-1);
  return `${Math.round(length / size)}${unit}`;
}
