// The participant's page: one instruction, the limbs and the target, at the screen's own rate.

import {write} from "./charts.js";
import {follow} from "./link.js";
import {Scene} from "./scene.js";
import {drawLimbs} from "./stage.js";

const $ = id => document.getElementById(id);
const scene = new Scene();

// Returns the sort of cue, its words, and a hint.
function cue(status, feedback) {
  if (status.paused) return ["wait", "Pause", "Relax"];
  if (status.status === "stopped") return ["wait", "Stopped", "Relax; the operator will start"];
  const held = status.status === "hold" && "Waiting for the signal";
  if (!feedback || feedback.learn === false) return held || feedback ? ["wait", "Please wait", held || ""] : ["move", "", ""];
  if (feedback.state === "idle") return ["rest", "Rest", held || "Relax, and try no movement"];
  const limb = feedback.state.replaceAll("_", " ");
  if (feedback.reaching?.phase === "watch") return ["move", `Follow the ${limb}`, held || "Try to make the movement that you see"];
  return ["move", `Move the ${limb}`, held || "Reach the target, and stay on it"];
}

function say(sort, words, hint) {
  document.body.dataset.cue = sort;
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
  drawLimbs($("avatar"), scene.at(now, true));
  write($("outcome"), ended ? (ended.hit ? "✓ Hit" : "Time") : "");
  $("outcome").classList.toggle("hit", Boolean(ended?.hit));
  requestAnimationFrame(draw);
}

$("full").onclick = () => document.documentElement.requestFullscreen();
follow(show, () => say("lost", "No connection", ""));
requestAnimationFrame(draw);
