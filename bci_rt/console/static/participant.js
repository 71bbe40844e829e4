// The participant's page: one instruction, the limbs and the target, at the screen's own rate.

import {write} from "./charts.js";
import {follow} from "./link.js";
import {isFreeUse, Scene} from "./scene.js";
import {drawLimbs} from "./stage.js";

const $ = id => document.getElementById(id);
const RELAX = "Relax, and do not try to move";
const inWords = limb => limb.replaceAll("_", " ");
const scene = new Scene();

// Returns the kind of cue, its words, and a hint.
function cue(status, feedback) {
  const secondsLeft = Math.ceil(status.baseline.seconds_left); // a baseline goes on during a pause or a stop
  if (secondsLeft) return ["rest", `Rest for ${secondsLeft} s`, status.status === "stopped" ? `Stopped. ${RELAX}` : RELAX];
  if (status.paused) return ["wait", "Paused", "Please relax"];
  if (status.status === "stopped") return ["wait", "Stopped", "Please relax. The operator will start the task"];
  const held = status.status === "hold" && "Waiting for the signal";
  if (isFreeUse(status, feedback)) {
    if (held) return ["wait", "Please wait", held];
    const [limb] = status.engaged;
    if (limb in status.switches) return ["move", "Move when you wish", `The ${inWords(limb)} answers once. Relax before you try again`];
    return ["move", "Move when you wish", limb ? `You are moving the ${inWords(limb)}. Relax to stop` : "Relax to keep still"];
  }
  if (!feedback && !held) return ["move", "", ""]; // no task gives instructions
  if (!feedback || feedback.learn === false) return ["wait", "Please wait", held || ""];
  if (feedback.state === "idle" && feedback.reaching?.item) return ["move", "Relax", held || ""];
  if (feedback.state === "idle") return ["rest", "Rest", held || RELAX];
  const limb = inWords(feedback.state), item = feedback.reaching?.item;
  if (feedback.state in status.switches) {
    const closed = feedback.reaching?.switches?.[feedback.state];
    const aim = item?.carried ? "Release the object" : closed ? "Open the hand" : "Grasp the object";
    return ["move", item ? aim : `Now: ${limb}`, held || `Try the ${limb} once, for as long as you see this`];
  }
  if (item) return ["move", item.carried ? "Carry the object" : "Reach for the object", held || "Reach the target, and stay on it"];
  if (feedback.reaching?.phase === "watch") return ["move", `Follow the ${limb}`, held || "Try to make the movement that you see"];
  return ["move", `Move the ${limb}`, held || "Reach the target, and stay on it"];
}

function say(kind, words, hint) {
  document.body.dataset.cue = kind;
  write($("cue"), words);
  write($("hint"), hint);
}

function show({live}) {
  if (!live) return say("lost", "No connection", "");
  if (live.command) scene.take(live.command, live.feedback);
  say(...cue(live.status, live.feedback));
}

function draw(now) {
  const ended = scene.ended(now);
  drawLimbs($("avatar"), scene.at(now, true), scene.switches);
  write($("outcome"), ended ? (ended.hit ? "✓ Hit" : ended.switch_trial ? "Missed" : "Time is up") : "");
  $("outcome").classList.toggle("hit", Boolean(ended?.hit));
  requestAnimationFrame(draw);
}

$("full").onclick = () => document.documentElement.requestFullscreen();
follow(show, () => say("lost", "No connection", ""));
requestAnimationFrame(draw);
