// Draws the limbs on a canvas: in space if one has three dimensions, and otherwise flat.

import {Avatar} from "./avatar.js";
import {drawFlat} from "./flat.js";

export function fitted(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map(size => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, {width, height});
  const pen = canvas.getContext("2d");
  pen.clearRect(0, 0, width, height);
  pen.lineCap = pen.lineJoin = "round";
  return pen;
}

export function drawLimbs(canvas, limbs) {
  const pen = fitted(canvas), spatial = Math.max(...limbs.map(limb => limb.position.length)) === 3;
  canvas.dataset.view = spatial ? "space" : "flat";
  if (!canvas.width || !limbs.length) return;
  if (spatial) new Avatar(pen).draw(limbs);
  else drawFlat(pen, limbs);
}
