// Puts each frame on the operator's page.

import {bars, curve, layElectrodes, make, paintElectrodes, write} from "./charts.js";
import {offerModels, request, showControls} from "./controls.js";
import {follow} from "./link.js";
import {isFreeUse, Scene} from "./scene.js";
import {offerChannels, startSignalView} from "./signal.js";
import {drawLimbs} from "./stage.js";

const $ = id => document.getElementById(id);
const percent = value => `${Math.round(100 * value)}%`;
const fixed = digits => value => value.toFixed(digits);
const withUnit = (value, digits, unit) => (value == null ? "–" : `${value.toFixed(digits)} ${unit}`);
const CURVES = [ // key, title, format, and the lowest value for the top of its axis
  ["cosine", "Validated cosine", fixed(2), 1],
  ["unassisted", "Hits, unassisted", percent, 1],
  ["assisted", "Hits, assisted", percent, 1],
  ["factors", "Factors", fixed(0), 10],
  ["strength", "Strength", fixed(2), 0.2],
  ["sparsity", "Sparsity", percent, 1],
];
const scene = new Scene();
let status = null, model = null, drawnFor = null;

function banner(kind, word, reason) {
  if (document.body.dataset.status !== kind) document.body.dataset.status = kind;
  write(document.querySelector("title"), `${word} · bci-rt`);
  write($("status"), word);
  write($("reason"), reason);
}

function showLost(reason) {
  status = null;
  banner("lost", "NO CONNECTION", `${reason}; the effector's state is unknown`);
  showControls(null);
  write($("warnings"), "");
}

function influence(mode, length) {
  const parts = Object.values(model.parts);
  return Array.from({length}, (_, i) => parts.reduce((sum, part) => sum + part.influence[mode][i] / parts.length, 0));
}

function showModel() {
  const {bands_hz, bins, step_ms} = model.layout.features;
  bars($("bands"), influence("band", bands_hz.length), bands_hz.map(String));
  bars($("bins"), influence("time", bins), Array.from({length: bins}, (_, i) => ((bins - 1 - i) * step_ms / 1000).toFixed(1)));
  $("caption").textContent = model.caption;
  $("model").textContent = model.model
    ? `model ${model.model}, from ${Math.round(model.seconds_learned)} s of signal, on ${model.channels_used.length} electrodes`
    : "nothing learned yet";
  const rows = keptModels();
  CURVES.forEach(([key, , format, top], index) => {
    const figure = $("curves").children[index], now = model.history.find(row => row.model === model.model)?.[key];
    const points = rows.filter(row => row[key] != null).map(row => [row.seconds_learned, row[key]]);
    const values = points.map(point => point[1]);
    figure.querySelector("b").textContent = now == null ? "–" : format(now);
    curve(figure.querySelector("svg"), points, Math.min(0, ...values), Math.max(top, ...values), format);
  });
}

// The models that the learner builds on. One that was undone has learned more than the next that was kept.
function keptModels() {
  const kept = [], head = status?.learner.version || Infinity;
  for (const row of model.history.filter(row => row.model <= head).reverse()) {
    if (!kept.length || row.seconds_learned < kept[0].seconds_learned) kept.unshift(row);
  }
  return kept;
}

function takeModel(next) {
  const layout = each => JSON.stringify([each?.layout.channels, each?.places]);
  if (layout(next) !== layout(model)) {
    layElectrodes($("map"), next.layout.channels, next, channel => {
      const op = status?.excluded.includes(channel) ? "include" : "exclude";
      request({op, channel}, () => `${channel} is ${op}d.`);
    });
    offerChannels(next.layout.channels);
  }
  [model, drawnFor] = [next, null];
  offerModels(model.history);
}

function warnings() {
  const {bad_channels = {}, recording, learner, feedback} = status;
  const bad = Object.entries(bad_channels).map(([name, fault]) => `${name} is ${fault}`);
  const needsFeedback = status.adapting && status.source && status.phase !== "use";
  return [
    bad.length > 6 ? `${bad.length} channels are bad` : bad.join(", "),
    recording.problem,
    learner.checkpoint_error && `the checkpoint cannot be written: ${learner.checkpoint_error}`,
    learner.failed_updates && `${learner.failed_updates} updates failed`,
    learner.frames_dropped && `the learner dropped ${learner.frames_dropped} frames`,
    learner.labels_dropped && `${learner.labels_dropped} labels were dropped as outliers`,
    learner.models_refused && `${learner.models_refused} new models were not used, because they were worse`,
    status.status === "stopped" && status.hold && `if armed now, the effector would be held still: ${status.hold}`,
    status.recent_lost_share > 0.001 && `${(100 * status.recent_lost_share).toFixed(1)}% of the samples are being lost`,
    ...status.notices,
    feedback?.problem,
    needsFeedback && !((feedback?.age_ms ?? Infinity) < 1000) && "no feedback is arriving, so nothing is learned",
  ].filter(Boolean).join(" · ");
}

const speedLimits = () => (typeof status.safety.max_speed === "number" ? [status.safety.max_speed] : status.safety.max_speed);

function whatMoves() {
  if (status.phase !== "use") return "the effector follows the decoder";
  return status.engaged.length ? `engaged: ${status.engaged.join(", ")}` : "nothing is engaged, so every limb is still";
}

// The health and the baseline. The reason for a refusal is among the warnings.
function showFit() {
  const {figure, signal, control, advice} = status.health, {state, seconds_left} = status.baseline;
  write($("health"), figure == null ? "Health: not known yet" : `Health ${figure.toFixed(2)}: ${advice}`);
  $("health").classList.toggle("poor", figure != null && advice !== "carry on");
  $("health").title = `Signal ${signal ?? "–"}, control ${control ?? "–"}`;
  write($("baseline-state"), {
    none: "",
    measuring: `The participant must rest: ${Math.ceil(seconds_left)} s left`,
    taken: "The baseline was taken",
    refused: "The baseline was refused",
  }[state]);
  $("baseline-state").classList.toggle("refused", state === "refused");
}

function show(frame) {
  if (frame.model) takeModel(frame.model);
  if (!frame.live) return showLost("the daemon does not answer");
  const {command, feedback} = frame.live;
  status = frame.live.status;
  banner(status.status, status.status.toUpperCase(), status.reason || whatMoves());
  showControls(status, feedback);
  showFit();
  const source = status.source ? [status.source, `${status.channels} channels`, `${status.rate} Hz`, status.origin] : ["no source"];
  write($("source"), [status.participant, ...source].filter(Boolean).join(" · "));
  write($("warnings"), warnings());
  if (command) scene.take(command, feedback);
  if (document.body.dataset.view === "decoder") showDecoder(frame.live);
}

function showDecoder({command, feedback, success}) {
  if (model) {
    const {channels} = model.layout, shown = JSON.stringify([status.learner.version, status.faulty_now, status.excluded]);
    if (shown !== drawnFor) { // the browser shares its cores with the decoder
      showModel();
      paintElectrodes($("map"), channels, influence("channel", channels.length), status.faulty_now, status.excluded);
    }
    drawnFor = shown;
  }
  for (const [kind, rate] of Object.entries(success)) write($(`now-${kind}`), rate == null ? "–" : percent(rate));
  const assistance = feedback?.reaching?.assistance ?? command?.assistance;
  const doing = feedback?.learn === false ? "waiting" : `${feedback?.state}${assistance ? `, ${percent(assistance)} assisted` : ""}`;
  const task = isFreeUse(status, feedback) ? "free use" : `task: ${doing}`;
  write($("task"), feedback ? task : "no feedback: showing the sum of the commands");
  drawLimbs($("avatar"), scene.at(performance.now(), false), scene.switches);
  $("states").replaceChildren(...Object.entries(command?.probabilities ?? {}).map(([state, chance]) =>
    make("label", {}, make("span", {}, state), make("progress", {value: chance}), percent(chance))));
  const ticks = status.responding && status.source ? status.tick_ms : null;
  $("timing").replaceChildren(...[
    ["Tick, median", withUnit(ticks?.median, 1, "ms")],
    ["Tick, longest of 100", withUnit(ticks?.max, 1, "ms")],
    ["Data age", withUnit(ticks && status.data_age_ms, 0, "ms")],
    ["Update", withUnit(status.learner.update_seconds, 2, "s")],
    ["Learner's backlog", withUnit(status.learner.backlog_frames, 0, status.learner.backlog_frames === 1 ? "frame" : "frames")],
    ["Time held", percent(Object.values(status.held).reduce((sum, share) => sum + share, 0))],
    ["Speed limit", `${[...new Set(Object.values(speedLimits()))].map(limit => Number(limit.toPrecision(3))).join(", ")} /s`],
  ].flatMap(([name, value]) => [make("dt", {}, name), make("dd", {}, value)]));
}

function chooseView(view) {
  document.body.dataset.view = view;
  for (const button of document.querySelectorAll("[data-shows]")) button.ariaPressed = button.dataset.shows === view;
  drawnFor = null;
}

$("curves").append(...CURVES.map(([key, title]) =>
  make("figure", {}, make("figcaption", {}, title, make("b", {id: `now-${key}`})), make("svg"))));
addEventListener("resize", () => (drawnFor = null));
for (const button of document.querySelectorAll("[data-shows]")) button.onclick = () => chooseView(button.dataset.shows);
$("fitness").onclick = () => chooseView("signal");
chooseView(location.hash === "#signal" ? "signal" : "decoder");
showControls(null);
startSignalView(() => status && model && {status, labels: model.layout.channels});
follow(show, () => showLost("the console's server does not answer"));
