// Draws the limbs on a canvas: in space if one has three dimensions, and otherwise flat. Each switch is a lamp too.

import {Avatar} from "./avatar.js";
import {drawFlat} from "./flat.js";
import {AMBER, BLUE, GREY} from "./scene.js";

export function fitted(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map(size => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, {width, height});
  const pen = canvas.getContext("2d");
  pen.clearRect(0, 0, width, height);
  pen.lineCap = pen.lineJoin = "round";
  return pen;
}

export function drawLimbs(canvas, limbs, switches) {
  const pen = fitted(canvas), spatial = Math.max(...limbs.map(limb => limb.position.length)) === 3;
  canvas.dataset.view = spatial ? "space" : "flat";
  if (!canvas.width) return;
  if (spatial) new Avatar(pen).draw(limbs);
  else if (limbs.length) drawFlat(pen, limbs);
  drawLamps(pen, switches, !limbs.length);
}

// In a column at the right edge, or large and in a row if there is nothing else to show.
function drawLamps(pen, switches, alone) {
  const {width, height} = pen.canvas, count = switches.length;
  const pitch = alone ? Math.min(width / count, 0.7 * height) : Math.min(height / count, 0.24 * height, 0.16 * width);
  switches.forEach(({name, on, cued}, index) => {
    const along = (index - (count - 1) / 2) * pitch;
    const [x, y] = alone ? [width / 2 + along, height / 2] : [width - pitch / 2, height / 2 + along];
    const circle = radius => {
      pen.beginPath();
      pen.arc(x, y - 0.08 * pitch, radius * pitch, 0, 2 * Math.PI);
    };
    circle(0.32);
    Object.assign(pen, {strokeStyle: cued ? AMBER : GREY, lineWidth: (cued ? 0.08 : 0.02) * pitch, fillStyle: BLUE});
    pen.stroke();
    circle(0.24);
    if (on) pen.fill();
    Object.assign(pen, {font: `${0.16 * pitch}px system-ui`, textAlign: "center", fillStyle: "#1c2430"});
    pen.fillText(name.replaceAll("_", " "), x, y + 0.44 * pitch, pitch);
  });
}
