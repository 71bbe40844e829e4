// The avatar from behind and above: x is to its right, y is up and z is forward.
// A limb of two or more dimensions is a hand. A limb of one is the rotation of a wrist, in radians. A switch closes a hand.

import {AMBER, BLUE, GREEN, GREY, LINE, PINK} from "./scene.js";

const BONE = 2.9, PITCH = 0.5, EYE = 13;
const add = (a, b, scale = 1) => a.map((value, axis) => value + scale * b[axis]);
const dot = (a, b) => a.reduce((sum, value, axis) => sum + value * b[axis], 0);
const unit = a => a.map(value => value / (Math.hypot(...a) || 1));

export class Avatar {
  constructor(pen) {
    [this.pen, this.canvas] = [pen, pen.canvas];
  }

  draw(limbs) {
    const [hands, wrists] = [true, false].map(wide => limbs.filter(limb => limb.position.length > 1 === wide));
    const arms = Math.max(hands.length, wrists.length);
    this.scale = Math.min(this.canvas.width / (2.2 + 3.5 * arms), this.canvas.height / 5.9);
    this.line([[-1.1, -0.7, -3.6], [1.1, -0.7, -3.6]], GREY, 0.5);
    this.disc([0, -0.25, -3.6], 0.42, "#8794a5");
    for (let arm = 0; arm < arms; arm++) this.arm(2 * arm - (arms - 1), hands[arm], wrists[arm]);
  }

  // Returns the place on the canvas, and how large one unit is there.
  project([x, y, z]) {
    const size = this.scale * EYE / (EYE + z * Math.cos(PITCH) - y * Math.sin(PITCH));
    const up = y * Math.cos(PITCH) + z * Math.sin(PITCH);
    return [this.canvas.width / 2 + size * x, 0.37 * this.canvas.height - size * up, size];
  }

  line(points, colour, width) {
    const {pen} = this;
    pen.beginPath();
    for (const point of points) pen.lineTo(...this.project(point).slice(0, 2));
    [pen.strokeStyle, pen.lineWidth] = [colour, width * this.project(points[0])[2]];
    pen.stroke();
  }

  disc(point, radius, colour, alpha = 1, hollow = false) {
    const {pen} = this, [x, y, size] = this.project(point);
    pen.beginPath();
    pen.arc(x, y, radius * size, 0, 2 * Math.PI);
    [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour, colour, 0.07 * size];
    pen.globalAlpha = alpha;
    hollow ? pen.stroke() : pen.fill();
    pen.globalAlpha = 1;
  }

  // A plumb line to the floor of the cube shows depth.
  plumb(point, colour) {
    this.line([point, [point[0], -1, point[2]]], colour, 0.015);
    this.disc([point[0], -1, point[2]], 0.04, colour);
  }

  arm(side, hand, wrist) {
    const centre = [1.75 * side, 0, 0], outward = Math.sign(side) || 1;
    const place = vector => add(centre, [0, 1, 2].map(axis => Math.max(-1.6, Math.min(1.6, (vector[axis] ?? 0) / (hand?.reach ?? 1)))));
    for (const a of [-1, 1]) for (const b of [-1, 1]) for (const edge of [t => [t, a, b], t => [a, t, b], t => [a, b, t]]) {
      this.line([add(centre, edge(-1)), add(centre, edge(1))], LINE, 0.02);
    }
    const tip = place(hand?.position ?? []), shoulder = [1.1 * outward, -0.7, -3.6];
    const along = unit(add(tip, shoulder, -1)), half = Math.hypot(...add(tip, shoulder, -1)) / 2, bend = [outward, -0.4, 0];
    const sag = 0.45 * Math.sqrt(Math.max(0, BONE ** 2 - half ** 2));
    const elbow = add(add(shoulder, along, half), unit(add(bend, along, -dot(bend, along))), sag);
    this.line([shoulder, elbow], GREY, 0.3);
    this.line([elbow, tip], GREY, 0.24);
    if (hand) {
      const {trail} = hand;
      trail.slice(1).forEach((point, age) => this.line([place(trail[age]), place(point)], `rgb(0 98 163 / ${age / trail.length})`, 0.05));
      this.plumb(tip, BLUE);
    }
    if (hand?.hit) this.disc(place(hand.hit.target), 0.33 * (1 + hand.hit.faded), GREEN, 1 - hand.hit.faded);
    if (hand?.target) {
      this.plumb(place(hand.target), AMBER);
      this.disc(place(hand.target), hand.radius / hand.reach, AMBER, 0.2 + 0.8 * hand.dwelt);
      this.disc(place(hand.target), hand.radius / hand.reach, AMBER, 1, true);
    }
    const bar = (angle, length) => [-length, length].map(t => add(tip, [Math.sin(angle), Math.cos(angle), 0], t));
    if (wrist?.hit) this.line(bar(wrist.hit.target[0], 0.75), `rgb(0 158 115 / ${1 - wrist.hit.faded})`, 0.3);
    if (wrist?.target) this.line(bar(wrist.target[0], 0.75), AMBER, 0.16 * (1 + wrist.dwelt));
    if (wrist) this.line(bar(wrist.position[0], 0.5), BLUE, 0.08);
    if (hand?.item) this.item(hand.item.carried ? tip : place(hand.item.position), place(hand.item.goal));
    if (hand?.grasp) this.fingers(tip, hand.grasp);
    this.disc(tip, hand?.grasp ? 0.1 : 0.19, BLUE);
  }

  // The object of a delivery, and a ring where it belongs.
  item(place, goal) {
    this.plumb(goal, PINK);
    this.disc(goal, 0.24, PINK, 0.6, true);
    this.disc(place, 0.22, PINK);
  }

  fingers(tip, {on, cued}) {
    const joints = on ? [[0, -0.1], [0.27, -0.05], [0.25, 0.17], [0.04, 0.28]] : [[0, -0.1], [0.3, -0.08], [0.46, 0.14], [0.52, 0.42]];
    if (cued) this.disc(tip, 0.62, AMBER, 0.35);
    for (const side of [-1, 1]) this.line(joints.map(([x, y]) => add(tip, [side * x, y, 0])), BLUE, 0.1);
  }
}
