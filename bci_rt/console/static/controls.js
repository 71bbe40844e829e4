// The operator's controls. None opens a dialog, which would block the Escape key.

import {make, write} from "./charts.js";
import {act, serverTime} from "./link.js";
import {stopIsReady} from "./stop.js";

const $ = id => document.getElementById(id);
const PHASES = ["watch", "assist", "test", "use"], BAD_SECONDS = 60;
const NEW_CALIBRATION = "This begins a new calibration. Its model will replace the one in use when it is about as good. Click again to confirm.";
const VERBS = {adapt: "switch learning", phase: "change the phase", limit: "change the limit", note: "save the note", baseline: "take or undo the baseline"};
const UNDO = { // by the baseline's state
  none: {label: "Undo", done: ""},
  measuring: {label: "Cancel", done: "The baseline is cancelled."},
  taken: {label: "Undo", done: "The last baseline is undone."},
  refused: {label: "Dismiss", done: ""},
};
let status = null, rewinding = false, drawn, armPressed;

export async function request(action, done = () => "") {
  try {
    say("");
    say(done(await act(action)));
  } catch (error) {
    say(`Could not ${VERBS[action.op] ?? action.op}: ${error.message}`, "bad");
  }
}

function say(text, kind = "") {
  Object.assign($("message"), {textContent: text, className: kind});
}

const speeds = limits => (typeof limits === "number" ? [limits] : Object.values(limits));

function phaseInForce(feedback) {
  if (status.phase === "use") return "use";
  return status.adapting ? feedback?.reaching?.phase ?? status.phase : "test";
}

// Release is offered while a switch is off too: after a restart of the daemon, the effector may still hold on.
function showSwitches() {
  Object.entries(status.switches).forEach(([name, on], index) => {
    const box = $("switches").children[index] ?? $("switches").appendChild(make("span", {class: "joined"}, make("b"), make("button", {}, "Release")));
    write(box.firstChild, `${name}: ${on ? "on" : "off"}`);
    box.firstChild.classList.toggle("on", on);
    box.lastChild.title = `Set ${name} to off, also during a stop. Whatever the hand holds will fall`;
    box.lastChild.onclick = () => request({op: "release", switches: [name]}, () => `${name} is released.`);
  });
}

// Without a status, the connection is lost.
export function showControls(next, feedback) {
  status = next;
  const shown = status && JSON.stringify([
    rewinding, status.status, status.model > 0, status.adapting, status.paused, status.phase, status.safety,
    status.switches, status.baseline.state, status.learner.supervised, feedback?.reaching?.phase, document.activeElement.id, stopIsReady(),
  ]);
  if (shown === drawn) return; // the browser shares its cores with the decoder
  drawn = shown;
  if (status) showSwitches();
  for (const control of document.querySelectorAll("nav :is(button, select, input):not(.view)")) {
    control.disabled = !status || (control.classList.contains("learned") && (!status.model || rewinding));
  }
  $("arm").disabled = status?.status !== "stopped" || !stopIsReady();
  if (!status) return;
  write($("adapt"), status.adapting ? "Learning is on: freeze" : "Learning is off: turn on");
  write($("pause"), status.paused ? "Resume" : "Pause");
  $("pause").ariaPressed = status.paused;
  for (const phase of PHASES) $(phase).ariaPressed = phase === phaseInForce(feedback);
  const {state} = status.baseline, {supervised} = status.learner;
  $("baseline").disabled ||= state === "measuring";
  $("undo").disabled = state === "none";
  write($("undo"), UNDO[state].label);
  $("supervised").hidden = supervised == null;
  write($("supervised"), `Back to the supervised calibration (model ${supervised})`);
  const share = speeds(status.safety.max_speed)[0] / speeds(status.speed_ceiling)[0];
  for (const [id, value] of [["speed", Math.round(100 * share)], ["gain", status.safety.gain]]) {
    if (document.activeElement !== $(id)) $(id).value = value;
  }
}

export function offerModels(history) {
  const chosen = $("versions").value, label = row => `model ${row.model} · ${row.time} · cosine ${row.cosine?.toFixed(2) ?? "–"}`;
  const known = new Set([...$("versions").options].map(option => option.value));
  for (const row of history.filter(row => !known.has(String(row.model)))) $("versions").prepend(new Option(label(row), row.model));
  $("versions").value = $("versions").dataset.touched && chosen ? chosen : $("versions").options[0]?.value;
}

function learn(action) {
  const replaces = !status.adapting && status.model && !status.learner.calibrated;
  const warned = $("message").textContent === NEW_CALIBRATION;
  if (replaces && !warned) say(NEW_CALIBRATION);
  else request(action);
}

async function rewind(version) {
  const name = version === "supervised" ? "the supervised model" : `model ${version}`;
  const done = request({op: "rewind", version}, () => `The calibration is back at ${name}.`);
  say(`Rewinding to ${name}…`);
  rewinding = true;
  await done;
  rewinding = false;
}

function note(stretch = {}) {
  request({op: "note", text: $("text").value, ...stretch}, () => {
    $("text").value = "";
    return stretch.bad_seconds ? "The last minute is marked as bad. To remove it from the model now, use Rewind." : "The note is saved.";
  });
}

function limit(input, action) {
  input.onchange = () => {
    request({op: "limit", ...action(input.valueAsNumber)});
    input.blur();
    drawn = undefined; // so that a value that is refused goes back
  };
}

addEventListener("click", event => event.detail && event.target.closest("button")?.blur()); // a stray Space must not repeat it
// An arm says when it was pressed, and the server refuses one that is older than the last STOP.
$("arm").onpointerdown = () => (armPressed = serverTime());
$("arm").onpointerleave = () => $("arm").blur();
$("arm").onclick = event => {
  $("arm").blur();
  request({op: "arm", clicked: event.detail ? armPressed : serverTime()});
};
$("adapt").onclick = () => (status.phase === "use" ? request : learn)({op: "adapt", on: !status.adapting});
for (const phase of PHASES) $(phase).onclick = () => (phase === "test" || phase === "use" ? request : learn)({op: "phase", phase});
$("pause").onclick = () => request({op: "pause", on: !status.paused});
$("save").onclick = () => request({op: "save"}, reply => `Saved in ${reply.path}`);
$("versions").onchange = () => ($("versions").dataset.touched = "yes");
$("load").onclick = () => request({op: "load", version: Number($("versions").value)}, reply => `Model ${reply.path} is in use, and learning is off.`);
$("rewind").onclick = () => rewind(Number($("versions").value));
$("supervised").onclick = () => rewind("supervised");
$("baseline").onclick = () => request({op: "baseline"});
$("undo").onclick = () => {
  const {done} = UNDO[status.baseline.state];
  request({op: "baseline", on: false}, () => done);
};
$("note").onclick = () => note();
$("text").onkeydown = event => event.key === "Enter" && note();
$("bad").onclick = () => note({bad_seconds: BAD_SECONDS});
limit($("speed"), percent => ({speed_share: percent / 100}));
limit($("gain"), gain => ({gain}));
