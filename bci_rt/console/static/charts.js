// Small drawings. Every name from outside goes in as text, never as markup.

const SVG = new Set(["svg", "g", "circle", "rect", "line", "polyline", "polygon", "text", "tspan", "title"]);

export function make(tag, attributes = {}, ...children) {
  const node = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Text that has not changed is left alone, so that it can be selected and is not read out again.
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function curve(svg, points, low, high, format) {
  const {width, height} = svg.getBoundingClientRect(), left = 34, floor = height - 14;
  const [first, last] = [points.at(0)?.[0] ?? 0, points.at(-1)?.[0] ?? 0];
  const x = value => left + (width - left) * (value - first) / (last - first || 1);
  const y = value => floor - (floor - 6) * (value - low) / (high - low);
  const rule = value => [
    make("line", {class: "rule", x1: left, x2: width, y1: y(value), y2: y(value)}),
    make("text", {x: left - 4, y: y(value) + 3, "text-anchor": "end"}, format(value)),
  ];
  svg.replaceChildren(
    ...[low, high].flatMap(rule),
    make("polyline", {class: "curve", points: points.map(([a, b]) => `${x(a)},${y(b)}`).join(" ")}),
    ...points.slice(-1).flatMap(([a, b]) => [
      make("circle", {class: "bar", cx: x(a), cy: y(b), r: 3}),
      make("text", {x: width, y: height - 2, "text-anchor": "end"}, `${(a / 60).toFixed(1)} min`),
    ]),
  );
}

export function bars(svg, values, labels) {
  const {width, height} = svg.getBoundingClientRect(), pitch = width / labels.length, floor = height - 14;
  const tallest = Math.max(...values) || 1, every = Math.ceil(28 / pitch);
  svg.replaceChildren(...labels.flatMap((label, index) => {
    const size = (floor - 4) * values[index] / tallest;
    return [
      make("rect", {class: "bar", x: (index + 0.1) * pitch, y: floor - size, width: 0.8 * pitch, height: size}),
      make("text", {x: (index + 0.5) * pitch, y: height - 2, "text-anchor": "middle"}, index % every ? "" : label),
    ];
  }));
}

// Lays the electrodes out so that the two closest just clear each other.
export function layElectrodes(svg, labels, {places, names}, onPick) {
  const gaps = places.flatMap((a, i) => places.slice(0, i).map(b => Math.hypot(a[0] - b[0], a[1] - b[1])));
  const unit = gaps.reduce((least, gap) => (gap > 0 ? Math.min(least, gap) : least), 1e9) / 1.35;
  const points = places.map(([x, y]) => [x / unit, -y / unit]);
  const [xs, ys] = [0, 1].map(axis => points.map(point => point[axis]));
  const [left, top] = [Math.min(...xs) - 1, Math.min(...ys) - 1];
  svg.setAttribute("viewBox", `${left} ${top} ${Math.max(...xs) + 1 - left} ${Math.max(...ys) + 1 - top}`);
  svg.replaceChildren(...labels.map((label, index) => {
    const lines = names[index].split("\n").map((line, row, all) => make("tspan", {x: 0, y: 0.36 * (row - (all.length - 1) / 2)}, line));
    const node = make(
      "g", {transform: `translate(${points[index]})`, tabindex: 0, role: "button"},
      make("title"), make("circle", {r: 0.62}), make("text", {}, ...lines), make("text", {class: "mark"}),
    );
    node.onclick = () => onPick(label);
    node.onkeydown = event => event.key === "Enter" && onPick(label);
    return node;
  }));
}

export function paintElectrodes(svg, labels, influence, faults, excluded) {
  const strongest = Math.max(...influence);
  labels.forEach((label, index) => {
    const node = svg.children[index], [title, disc, , mark] = node.children;
    const share = influence[index] / (strongest || 1), out = excluded.includes(label);
    const fault = Object.hasOwn(faults, label) && faults[label], dropped = strongest > 0 && share === 0;
    const kinds = {electrode: true, strong: share > 0.45, dropped, faulty: fault, excluded: out};
    node.setAttribute("class", Object.keys(kinds).filter(kind => kinds[kind]).join(" "));
    disc.setAttribute("fill", share ? `hsl(204 ${60 + 40 * share}% ${92 - 72 * share}%)` : "white");
    mark.textContent = out ? "✕" : fault ? "▲" : "";
    mark.setAttribute("transform", out ? "" : "translate(.5 -.5)");
    const weight = dropped ? "dropped" : `${(100 * influence[index]).toFixed(1)} % of the influence`;
    title.textContent = `${label}: ${out ? "excluded" : `${weight}, signal ${fault || "good"}`}`;
  });
}
