// Puts each frame on the page, and wires the controls.

import {Avatar} from "./avatar.js";
import {bars, curve, layElectrodes, make, paintElectrodes} from "./charts.js";
import {act, follow} from "./link.js";

const $ = id => document.getElementById(id);
const percent = value => `${Math.round(100 * value)}%`;
const fixed = digits => value => value.toFixed(digits);
const withUnit = (value, digits, unit) => (value == null ? "–" : `${value.toFixed(digits)} ${unit}`);
const CURVES = [ // key, title, format, and the least top of its axis
  ["cosine", "Validated cosine", fixed(2), 1],
  ["success", "Recent success", percent, 1],
  ["factors", "Factors", fixed(0), 10],
  ["strength", "Strength", fixed(2), 0.2],
  ["sparsity", "Sparsity", percent, 1],
];
const avatar = new Avatar($("avatar"));
let status = null, model = null;

async function order(action, done = () => "") {
  try {
    $("message").className = "";
    $("message").textContent = done(await act(action));
  } catch (error) {
    const advice = action.op === "stop" ? " Use the effector's own emergency stop." : "";
    $("message").className = "bad";
    $("message").textContent = `Could not ${action.op}: ${error.message}${advice}`;
  }
}

function banner(kind, word, reason) {
  document.body.dataset.status = kind;
  document.title = `${word} · bci-rt`;
  if ($("status").textContent !== word) $("status").textContent = word;
  if ($("reason").textContent !== reason) $("reason").textContent = reason;
  $("arm").disabled = kind !== "stopped";
  $("adapt").disabled = kind === "lost";
  for (const id of ["save", "load", "versions"]) $(id).disabled = kind === "lost" || !status.model;
}

function lose(reason) {
  status = null;
  banner("lost", "NO CONNECTION", `${reason}; the effector's state is unknown`);
  $("warnings").textContent = "";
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
  CURVES.forEach(([key, , format, top], index) => {
    const figure = $("curves").children[index], now = model.history.find(row => row.model === model.model)?.[key];
    const points = model.history.filter(row => row[key] != null).map(row => [row.seconds_learned, row[key]]);
    const values = points.map(point => point[1]);
    figure.querySelector("b").textContent = now == null ? "–" : format(now);
    curve(figure.querySelector("svg"), points, Math.min(0, ...values), Math.max(top, ...values), format);
  });
}

function adopt(next) {
  const layout = each => JSON.stringify([each?.layout.channels, each?.places]);
  if (layout(next) !== layout(model)) {
    layElectrodes($("map"), next.layout.channels, next.places, channel => {
      const op = status?.excluded.includes(channel) ? "include" : "exclude";
      order({op, channel}, () => `${channel} is ${op}d.`);
    });
  }
  model = next;
  const chosen = $("versions").value, label = row => `model ${row.model} (cosine ${row.cosine?.toFixed(2) ?? "–"})`;
  $("versions").replaceChildren(...model.history.map(row => new Option(label(row), row.model)).reverse());
  if ($("versions").dataset.touched && chosen) $("versions").value = chosen;
  showModel();
}

function warnings() {
  const {bad_channels = {}, recording, learner, feedback} = status;
  const bad = Object.entries(bad_channels).map(([name, fault]) => `${name} is ${fault}`);
  return [
    bad.length > 6 ? `${bad.length} channels are bad` : bad.join(", "),
    recording.problem,
    learner.checkpoint_error && `the checkpoint cannot be written: ${learner.checkpoint_error}`,
    learner.failed_updates && `${learner.failed_updates} updates failed`,
    learner.frames_dropped && `the learner dropped ${learner.frames_dropped} frames`,
    learner.labels_dropped && `${learner.labels_dropped} wild labels were dropped`,
    learner.models_refused && `${learner.models_refused} worse models did not take over`,
    status.status === "stopped" && status.hold && `armed, it would hold: ${status.hold}`,
    status.recent_lost_share > 0.001 && `${(100 * status.recent_lost_share).toFixed(1)}% of the samples are being lost`,
    ...status.notices,
    feedback?.problem,
    status.adapting && status.source && !((feedback?.age_ms ?? Infinity) < 1000) && "no feedback arrives, so nothing is learned",
  ].filter(Boolean).join(" · ");
}

const speedLimits = () => (typeof status.safety.max_speed === "number" ? [status.safety.max_speed] : status.safety.max_speed);

function show(frame) {
  if (frame.model) adopt(frame.model);
  if (!frame.live) return lose("the daemon does not answer");
  const {command} = frame.live;
  status = frame.live.status;
  banner(status.status, status.status.toUpperCase(), status.reason || "the effector follows the decoder");
  $("adapt").textContent = status.adapting ? "Learning is on: freeze" : "Learning is off: turn on";
  $("source").textContent = status.source ? `${status.source} · ${status.channels} channels · ${status.rate} Hz · ${status.origin}` : "no source";
  if ($("warnings").textContent !== warnings()) $("warnings").textContent = warnings();
  if (model) {
    const {channels} = model.layout;
    paintElectrodes($("map"), channels, influence("channel", channels.length), status.faulty_now ?? {}, status.excluded);
  }
  const feedback = status.feedback?.age_ms < 1000 ? status.feedback.newest : null;
  const assistance = command?.assistance ? `, ${percent(command.assistance)} assisted` : "";
  $("task").textContent = feedback ? `task: ${feedback.state}${assistance}` : "no feedback: showing the sum of the commands";
  if (command) avatar.show(command, feedback);
  $("states").replaceChildren(...Object.entries(command?.probabilities ?? {}).map(([state, chance]) =>
    make("label", {}, `${state} ${percent(chance)}`, make("progress", {value: chance}))));
  const ticks = status.responding && status.source ? status.tick_ms : null;
  $("timing").replaceChildren(...[
    ["Tick, median", withUnit(ticks?.median, 1, "ms")],
    ["Tick, longest of 100", withUnit(ticks?.max, 1, "ms")],
    ["Data age", withUnit(ticks && status.data_age_ms, 0, "ms")],
    ["Update", withUnit(status.learner.update_seconds, 2, "s")],
    ["Backlog", withUnit(status.learner.backlog_frames, 0, status.learner.backlog_frames === 1 ? "frame" : "frames")],
    ["Time held", percent(Object.values(status.held).reduce((sum, share) => sum + share, 0))],
    ["Speed limit", `${[...new Set(Object.values(speedLimits()))].join(", ")} /s`],
  ].flatMap(([name, value]) => [make("dt", {}, name), make("dd", {}, value)]));
}

function switchLearning() {
  const replaces = !status.adapting && status.model && !status.learner.calibrated;
  if (replaces && !$("message").textContent.startsWith("This begins")) { // no dialog, which would block the Escape key
    $("message").textContent = "This begins a new calibration, which replaces the model in use once it is about as good. Click again to go on.";
  } else {
    order({op: "adapt", on: !status.adapting});
  }
}

document.body.classList.toggle("alone", location.pathname === "/avatar");
$("curves").append(...CURVES.map(([, title]) => make("figure", {}, make("figcaption", {}, title, make("b")), make("svg"))));
addEventListener("keydown", event => event.key === "Escape" && order({op: "stop"}), true);
addEventListener("resize", () => model && showModel());
$("stop").onclick = () => order({op: "stop"});
$("arm").onclick = () => {
  $("arm").blur(); // so that a stray Space or Enter cannot arm again after a stop
  order({op: "arm"});
};
$("adapt").onclick = switchLearning;
$("save").onclick = () => order({op: "save"}, reply => `Saved in ${reply.path}`);
$("versions").onchange = () => ($("versions").dataset.touched = "yes");
$("load").onclick = () => order({op: "load", version: Number($("versions").value)}, reply => `Model ${reply.path} is in use, and learning is off.`);
follow(show, () => lose("the console's server does not answer"));
