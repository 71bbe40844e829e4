// The signal view: traces, the spectrum, each channel's level and line noise, and the pre-flight list.

import {make, write} from "./charts.js";
import {poll} from "./link.js";
import {fitted} from "./stage.js";

const $ = id => document.getElementById(id);
const AT_ONCE = 64, GAP = -128, EDGE = 64; // traces; and in their bytes, a gap and the edge of a row
const LONGEST_LABEL = 18; // letters beside a trace
const INKS = {"": "#1c2430", "▲": "#b83a00", "✕": "#aab4c1"}; // of a good, a faulty and an excluded channel
const PIXELS = {"": 0xffa36200, "▲": 0xff003ab8, "✕": 0xffc1b4aa}; // alpha, blue, green, red
const SIGNS = {good: "✓", doubtful: "!", bad: "✕"};

// `known()` gives the status and the channels' labels, or nothing.
export function startSignalView(known) {
  const open = () => document.body.dataset.view === "signal";
  poll(() => open() && known()?.status.source && `/traces?first=${$("first").value || 0}`, 120, reply => traces(reply, known()));
  poll(() => "/signal", 900, reply => {
    checklist(reply?.preflight);
    if (!known()?.status.source) traces(null); // old traces must not pass for the present signal
    if (open()) measures(reply?.measures, known());
  });
}

export function offerChannels(labels) {
  const firsts = labels.flatMap((_, index) => (index % AT_ONCE ? [] : [index]));
  $("first").replaceChildren(...firsts.map(first => new Option(`${labels[first]} to ${labels.slice(first, first + AT_ONCE).at(-1)}`, first)));
  $("first").hidden = firsts.length < 2;
}

function checklist(preflight) {
  write($("fitness"), preflight?.summary ?? "Pre-flight");
  $("fitness").className = preflight?.checks[0].verdict ?? "";
  write($("verdict"), preflight?.summary ?? "");
  $("checks").replaceChildren(...(preflight?.checks ?? []).map(({verdict, text}) =>
    make("li", {class: verdict}, make("b", {"aria-label": verdict}, SIGNS[verdict]), text)));
}

function traces(reply, known) {
  const pen = fitted($("traces")), {width, height} = pen.canvas;
  if (!reply || !known || !width || !height) return write($("scale"), "no signal");
  const levels = Int8Array.from(atob(reply.levels), letter => letter.charCodeAt(0));
  const labels = known.labels.slice(Number($("first").value || 0)).slice(0, levels.length / (2 * reply.columns));
  const panes = labels.length > 16 ? 2 : 1, rows = Math.ceil(labels.length / panes);
  const letters = Math.min(LONGEST_LABEL, Math.max(7, ...labels.map(label => label.length)));
  const pitch = height / (rows + 1), margin = (10 + 6 * letters) * devicePixelRatio, step = (width / panes - margin - 8) / reply.room;
  const {faulty_now, excluded} = known.status, scale = pitch / 2 / EDGE;
  const rowsShown = labels.map((label, index) => ({
    label,
    left: Math.floor(index / rows) * width / panes + margin,
    middle: (index % rows + 1) * pitch,
    sign: excluded.includes(label) ? "✕" : Object.hasOwn(faulty_now, label) ? "▲" : "",
  }));
  // Pixels are set directly: ten thousand small shapes would take a core from the decoder.
  const image = pen.createImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  rowsShown.forEach(({left, middle, sign}, index) => {
    const at = 2 * index * reply.columns, start = left + step * (reply.room - reply.columns);
    for (let column = 0; column < reply.columns; column++) {
      const low = levels[at + 2 * column], high = levels[at + 2 * column + 1];
      if (low === GAP) continue;
      const top = Math.round(middle - scale * high), bottom = Math.max(top + 1, Math.round(middle - scale * low));
      const from = Math.round(start + step * column), to = Math.round(start + step * (column + 1));
      for (let y = top; y < bottom; y++) for (let x = from; x < to; x++) pixels[y * width + x] = PIXELS[sign];
    }
  });
  pen.putImageData(image, 0, 0);
  Object.assign(pen, {font: `${Math.min(12 * devicePixelRatio, 0.85 * pitch)}px system-ui`, textAlign: "right", textBaseline: "middle"});
  for (const {label, left, middle, sign} of rowsShown) {
    pen.fillStyle = INKS[sign];
    pen.fillText(sign + label.slice(-letters), left - 5, middle, margin - 6);
  }
  const lost = (100 * known.status.recent_lost_share).toFixed(1);
  write($("scale"), `the last ${reply.seconds} s, ${Math.round(2 * reply.edge_uv)} µV per row · ${lost}% of the samples lost in the last minute`);
}

function measures(found, known) {
  if (!found || !known) return ["spectrum", "others", "calibration", "hum"].forEach(id => $(id).replaceChildren());
  const {labels, status} = known, octaves = ratio => (ratio == null ? null : Math.max(-2, Math.min(2, Math.log2(ratio))));
  const ratios = (svg, values, limit) => strip(svg, labels, values.map(octaves), [[-2, "×¼"], [0, "×1"], [2, "×4"]],
    index => [`×${values[index]?.toFixed(2)}`, Math.abs(Math.log(values[index])) > Math.log(limit)]);
  ratios($("others"), found.levels, 3);
  ratios($("calibration"), labels.map(label => (Object.hasOwn(status.levels, label) ? status.levels[label] : null)), 1.5);
  const hum = found.line_uv ?? [], top = Math.max(10, Math.ceil(Math.max(...hum)));
  strip($("hum"), labels, hum, [[0, "0"], [top, String(top)]], index => [`${hum[index]} µV`, false]);
  write($("line"), found.line_hz ? `Line noise at ${found.line_hz} Hz (µV)` : "Line noise: the sampling rate is too low to measure it");
  spectrum($("spectrum"), found.spectrum);
}

// Returns the functions from values to places, and the rules for `marks`: pairs of a value and its text.
function frame(svg, marks, first, last) {
  const {width, height} = svg.getBoundingClientRect(), left = 30, floor = height - 14, [low, high] = [marks[0][0], marks.at(-1)[0]];
  const x = value => left + (width - left) * (value - first) / (last - first);
  const y = value => floor - (floor - 6) * (value - low) / (high - low);
  const rules = marks.flatMap(([value, text]) => [
    make("line", {class: "rule", x1: left, x2: width, y1: y(value), y2: y(value)}),
    make("text", {x: left - 4, y: y(value) + 3, "text-anchor": "end"}, text),
  ]);
  return {x, y, rules, below: (value, text, anchor) => make("text", {x: x(value), y: height - 2, "text-anchor": anchor}, text)};
}

function strip(svg, labels, values, marks, describe) {
  const {x, y, rules, below} = frame(svg, marks, 0, labels.length);
  const columns = labels.flatMap((label, index) => {
    if (values[index] == null) return [];
    const [words, odd] = describe(index), size = Math.max(1, Math.abs(y(values[index]) - y(0)));
    const box = {x: x(index + 0.1), y: Math.min(y(0), y(values[index])), width: x(0.8) - x(0), height: size};
    return [make("rect", {class: odd ? "odd" : "bar", ...box}, make("title", {}, `${label}: ${words}`))];
  });
  svg.replaceChildren(...rules, ...columns, below(0, labels[0].slice(-12), "start"), below(labels.length, labels.at(-1).slice(-12), "end"));
}

function spectrum(svg, {low, middle, high}) {
  const [bottom, top] = [10 * Math.floor(Math.min(...low) / 10), 10 * Math.floor(Math.max(...high) / 10) + 10];
  const {x, y, rules, below} = frame(svg, [bottom, (bottom + top) / 2, top].map(value => [value, String(value)]), 0, middle.length);
  const points = values => values.map((value, index) => `${x(index + 1)},${y(value)}`);
  svg.replaceChildren(
    ...rules,
    make("polygon", {class: "spread", points: [...points(low), ...points(high).reverse()].join(" ")}),
    make("polyline", {class: "curve", points: points(middle).join(" ")}),
    ...[0, 50, 100, 150, 200, 250].filter(hertz => hertz < 0.95 * middle.length).map(hertz => below(hertz, `${hertz} Hz`, "middle")),
  );
}
