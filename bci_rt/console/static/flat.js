// The flat view: a square for a limb of two dimensions, and a track for each axis of any other.

import {AMBER, BLUE, GREEN, GREY, LINE, PINK} from "./scene.js";

const EDGE = 1.5; // of a limb's reach: it goes no further

export function drawFlat(pen, limbs) {
  const {width, height} = pen.canvas, columns = Math.min(limbs.length, 4), rows = Math.ceil(limbs.length / columns);
  limbs.forEach((limb, index) => {
    const [w, h] = [width / columns, height / rows], caption = limbs.length > 1 ? 0.05 * h : 0;
    const box = {x: (index % columns + 0.5) * w, y: (Math.floor(index / columns) + 0.5) * h - caption, w, h: h - 2 * caption};
    (limb.position.length === 2 ? square : tracks)(pen, limb, box);
    if (caption) {
      Object.assign(pen, {font: `${caption}px system-ui`, textAlign: "center", fillStyle: limb.target ? "#1c2430" : GREY});
      pen.fillText(limb.name.replaceAll("_", " "), box.x, box.y + box.h / 2 + caption, w);
    }
  });
}

const share = (limb, value) => Math.max(-EDGE, Math.min(EDGE, (value ?? 0) / limb.reach));

// Draws the hit, the target and the cursor. `shape` lays the path of one of them, at a place and a size in reaches.
function marks(pen, limb, unit, shape, cursor) {
  const radius = limb.radius / limb.reach;
  const paint = (place, size, colour, alpha, outline = false) => {
    pen.beginPath();
    shape(place, size);
    Object.assign(pen, {fillStyle: colour, strokeStyle: colour, globalAlpha: alpha, lineWidth: 0.03 * unit});
    outline ? pen.stroke() : pen.fill();
    pen.globalAlpha = 1;
  };
  if (limb.hit) paint(limb.hit.target, radius * (1 + limb.hit.faded), GREEN, 1 - limb.hit.faded);
  if (limb.target) {
    paint(limb.target, radius, AMBER, 0.25 + 0.75 * limb.dwelt);
    paint(limb.target, radius, AMBER, 1, true);
  }
  if (limb.item) {
    paint(limb.item.goal, 0.7 * radius, PINK, 0.6, true);
    paint(limb.item.carried ? limb.position : limb.item.position, 0.65 * radius, PINK, 1);
  }
  paint(limb.position, cursor, BLUE, 1);
}

function square(pen, limb, {x, y, w, h}) {
  const unit = Math.min(w, h) / (2 * EDGE + 0.4);
  Object.assign(pen, {strokeStyle: LINE, lineWidth: 0.02 * unit});
  pen.strokeRect(x - EDGE * unit, y - EDGE * unit, 2 * EDGE * unit, 2 * EDGE * unit);
  const disc = ([a, b], size) => pen.arc(x + unit * share(limb, a), y - unit * share(limb, b), unit * size, 0, 2 * Math.PI);
  marks(pen, limb, unit, disc, 0.11);
}

function tracks(pen, limb, {x, y, w, h}) {
  const unit = w / (2 * EDGE + 0.4), count = limb.position.length, pitch = Math.min(h / count, 0.45 * h);
  limb.position.forEach((_, axis) => {
    const middle = y + (axis - (count - 1) / 2) * pitch;
    pen.fillStyle = LINE;
    pen.fillRect(x - EDGE * unit, middle - 0.02 * pitch, 2 * EDGE * unit, 0.04 * pitch);
    const bar = (place, size) =>
      pen.rect(x + unit * (share(limb, place[axis]) - size), middle - 0.35 * pitch, 2 * unit * size, 0.7 * pitch);
    marks(pen, limb, Math.min(unit, pitch) / 2, bar, 0.02);
  });
}
