// Where the limbs and the target are, from the frames. Between two frames, a limb glides.

const TRAIL = 15, HIT_MS = 700;
export const [BLUE, AMBER, GREEN, PINK, GREY, LINE] = ["#0062a3", "#e69f00", "#009e73", "#b5488a", "#aab4c1", "#d9dfe7"];

// In the phase "use", feedback with no target and no `reaching` is from an effector that only says where it is.
export const isFreeUse = (status, feedback) =>
  status.phase === "use" && !feedback?.reaching && !Object.keys(feedback?.target ?? {}).length;

export class Scene {
  limbs = new Map();
  switches = [];

  // Feedback says where the effector is. Without any, the commands are added up instead.
  take(command, feedback, now = performance.now()) {
    const vectorOf = (field, name) =>
      Array.isArray(field) ? (name === feedback.state && field.length ? field : null) : field?.[name];
    const reaching = feedback?.reaching, running = feedback?.learn !== false;
    for (const [name, delta] of Object.entries(command.delta).filter(([, delta]) => delta.length)) {
      const zero = delta.map(() => 0);
      const limb = this.limbs.get(name) ?? {name, from: zero, to: zero, since: now, trail: [], reach: 0.1};
      const guessed = command.seq === this.seq ? limb.to : limb.to.map((value, axis) => value + delta[axis]);
      const to = vectorOf(feedback?.position, name) ?? guessed;
      if (String(to) !== String(limb.to)) Object.assign(limb, {from: this.glided(limb, now), to, since: now});
      if (command.seq !== this.seq) limb.trail = [...limb.trail, limb.from].slice(-TRAIL);
      limb.target = feedback?.state === name && running ? vectorOf(feedback.target, name) : null;
      limb.reach = reaching?.reach?.[name] ?? Math.max(limb.reach, ...(limb.target ?? []).map(Math.abs));
      limb.radius = reaching?.radius ?? limb.reach / (delta.length > 1 ? 3 : 12);
      limb.dwelt = reaching?.dwelt ?? 0;
      this.limbs.set(name, limb);
    }
    const cued = name => feedback?.state === name && running;
    this.switches = Object.entries(reaching?.switches ?? command.switches).map(([name, on]) => ({name, on, cued: cued(name)}));
    const last = reaching?.last;
    if (last && this.seq !== undefined && last.last_seq !== this.last?.last_seq && command.seq - last.last_seq < 10) {
      this.endedAt = now;
    }
    Object.assign(this, {seq: command.seq, stepMs: command.step_ms, last, item: reaching?.item});
  }

  glided({from, to, since}, now) {
    const share = Math.max(0, Math.min(1, (now - since) / (1.15 * (this.stepMs ?? 100)))); // frames come unevenly
    return to.map((value, axis) => (from[axis] ?? 0) + share * (value - (from[axis] ?? 0)));
  }

  // The trial that has just ended, if any, and how far its sign has faded.
  ended(now) {
    const faded = (now - this.endedAt) / HIT_MS;
    return faded < 1 && this.last?.state !== "idle" ? {...this.last, faded: Math.max(0, faded)} : null;
  }

  // Returns the limbs to draw, from left to right. Without `glide`, each is where it was last reported.
  at(now, glide) {
    const ended = this.ended(now), side = ({name}) => /right/i.test(name) - /left/i.test(name);
    const all = [...this.limbs.values()], largest = all.filter(limb => all.every(other => other.to.length <= limb.to.length));
    return all.sort((a, b) => side(a) - side(b)).map(limb => ({
      ...limb,
      position: glide ? this.glided(limb, now) : limb.to,
      hit: ended?.hit && ended.state === limb.name ? ended : null,
      item: this.item?.limb === limb.name ? this.item : null,
      grasp: this.switches[largest.indexOf(limb)], // as in the task: the first switch is that of the first hand
    }));
  }
}
