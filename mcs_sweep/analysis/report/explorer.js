"use strict";
// Names and labels come from a store, so they reach the page through textContent alone.
const data = JSON.parse(document.getElementById("data").textContent);
const canvas = document.getElementById("diagram");
const WIDTH = 640, HEIGHT = 440;
const PLOT = { left: 72, top: 10, width: 556, height: 380 };
const LINE_STYLES = new Map([
  ["alpha_easy", { colour: "#000000", dash: [], border: "solid" }],
  ["alpha_informed", { colour: "#0072B2", dash: [7, 4], border: "dashed" }],
  ["alpha_it", { colour: "#333333", dash: [2, 3], border: "dotted" }],
  ["alpha_crossover", { colour: "#CC79A7", dash: [2, 4], border: "dotted" }],
  ["alpha_nuclear", { colour: "#009E73", dash: [12, 3], border: "dashed" }],
  ["alpha_amp", { colour: "#D55E00", dash: [], border: "solid" }],
]);
const NO_AXIS = { name: "", label: "", values: [""], ticks: [], index: 0 };

const axes = data.axes.map((axis) => ({ ...axis, index: 0 }));
const axisByName = new Map(axes.map((axis) => [axis.name, axis]));
const swept = axes.filter((axis) => axis.values.length > 1);
const hasNumbers = (axis) => typeof axis.values[0] === "number";
// The first view: what was measured, over α and a number of the model, with the cursor in the middle.
const view = { field: data.fields.find((field) => field.name === "amp_success") ?? data.fields[0] };
view.y = swept.find((axis) => axis.name === "alpha") ?? swept[1] ?? NO_AXIS;
view.x = swept.find((axis) => axis !== view.y) ?? NO_AXIS;
for (const axis of [view.x, view.y]) axis.index = Math.floor(axis.values.length / 2);

function element(tag, text = "", ...children) {
  const node = document.createElement(tag);
  node.textContent = text;
  node.append(...children);
  return node;
}

function valueAt(array, column = view.x.index, row = view.y.index) {
  let place = 0;
  for (const name of array.dims) {
    const axis = axisByName.get(name);
    place = place * axis.values.length + (axis === view.x ? column : axis === view.y ? row : axis.index);
  }
  return array.values[place] === null ? NaN : Number(array.values[place]);
}

function written(value) {
  if (typeof value !== "number") return value;
  if (Number.isNaN(value)) return "–";
  return value !== 0 && Math.abs(value) < 1e-4 ? value.toExponential() : String(value);
}

function picker(id, label, options, chosen, choose) {
  const option = ([value, text]) => Object.assign(element("option", text), { value });
  const select = element("select", "", ...options.map(option));
  select.id = id;
  select.selectedIndex = chosen;
  select.addEventListener("change", () => {
    choose(select.selectedIndex);
    showAll();
    document.getElementById(id).focus();
  });
  return element("label", label, select);
}

function showControls() {
  const labels = data.fields.map((field) => [field.name, field.label]);
  const pickers = [picker("field", "colour", labels, data.fields.indexOf(view.field), (k) => (view.field = data.fields[k]))];
  for (const [own, other, label] of swept.length > 1 ? [["x", "y", "across"], ["y", "x", "up"]] : []) {
    pickers.push(picker(own, label, swept.map((axis) => [axis.name, axis.label]), swept.indexOf(view[own]), (k) => {
      if (swept[k] === view[other]) view[other] = view[own];
      view[own] = swept[k];
    }));
  }
  for (const axis of swept.filter((axis) => axis !== view.x && axis !== view.y)) {
    const options = axis.values.map((value, k) => [value, axis.texts[k]]);
    pickers.push(picker(`slice-${axis.name}`, axis.label, options, axis.index, (k) => (axis.index = k)));
  }
  document.getElementById("controls").replaceChildren(...pickers);
}

function swatch(label, style) {
  const sample = element("i");
  Object.assign(sample.style, style);
  return element("span", "", sample, label);
}

// Positions on the canvas, of a place counted in cells from the lower left corner.
const across = (place) => PLOT.left + (place / view.x.values.length) * PLOT.width;
const up = (place) => PLOT.top + (1 - place / view.y.values.length) * PLOT.height;

function drawCells(pen) {
  const { field } = view;
  const top = field.scale === "count" ? field.values.reduce((a, b) => Math.max(a, b), 1) : 1;
  const least = Math.max(field.values.reduce((a, b) => (b === null ? a : Math.min(a, b)), 0.1), data.leastError);
  const share = (value) => (field.scale === "error" ? 1 - Math.log(Math.max(value, least)) / Math.log(least) : value / top);
  const last = data.ramp.length - 1;
  view.x.values.forEach((_, column) => view.y.values.forEach((_, row) => {
    const value = valueAt(field, column, row);
    if (Number.isNaN(value)) return;
    pen.fillStyle = field.scale === "phase" ? data.phases[value].colour : data.ramp[Math.round(Math.min(share(value), 1) * last)];
    const [left, high] = [Math.floor(across(column)), Math.floor(up(row + 1))];
    pen.fillRect(left, high, Math.floor(across(column + 1)) - left, Math.floor(up(row)) - high);
  }));
  if (field.scale === "phase") return data.phases.map((phase) => swatch(phase.name, { background: phase.colour }));
  const range = field.scale === "error" ? `${least.toExponential(0)} to 1, on a log scale` : `0 to ${written(top)}`;
  return [swatch(`${field.label}: ${range}`, { background: `linear-gradient(to right, ${data.ramp})`, width: "6rem" })];
}

function placeOfAlpha(alpha) {
  const values = view.y.values;
  const next = values.findIndex((value) => value >= alpha);
  const k = next < 0 ? values.length - 1 : Math.max(next, 1);
  return k - 0.5 + (alpha - values[k - 1]) / (values[k] - values[k - 1]);
}

function drawLines(pen) {
  const lines = view.y.name === "alpha" ? data.lines.filter((line) => LINE_STYLES.has(line.name)) : [];
  const breaks = data.breaks.find((array) => array.name === view.x.name);
  const isJoined = (column) => hasNumbers(view.x) && !(breaks && valueAt(breaks, column));
  pen.save();
  pen.beginPath();
  pen.rect(PLOT.left, PLOT.top, PLOT.width, PLOT.height);
  pen.clip();
  const paths = lines.map((line) => {
    const heights = view.x.values.map((_, column) => up(placeOfAlpha(valueAt(line, column))));
    const path = new Path2D();
    heights.forEach((height, column) => {
      if (!Number.isFinite(height)) return;
      if (Number.isFinite(heights[column - 1]) && isJoined(column)) return path.lineTo(across(column + 0.5), height);
      const alone = !(Number.isFinite(heights[column + 1]) && isJoined(column + 1));
      path.moveTo(across(column + (alone ? 0 : 0.5)), height);
      if (alone) path.lineTo(across(column + 1), height);
    });
    return path;
  });
  for (const path of paths) Object.assign(pen, { strokeStyle: "#ffffffaa", lineWidth: 4 }).stroke(path);
  paths.forEach((path, k) => {
    const { colour, dash } = LINE_STYLES.get(lines[k].name);
    Object.assign(pen, { strokeStyle: colour, lineWidth: 2 }).setLineDash(dash);
    pen.stroke(path);
  });
  pen.restore();
  return lines.map(({ name, label }) => {
    const { colour, border } = LINE_STYLES.get(name);
    return swatch(label, { borderTop: `2px ${border} ${colour}`, height: "0.3rem" });
  });
}

function drawAxes(pen) {
  Object.assign(pen, { fillStyle: "#1b1b1b", strokeStyle: "#1b1b1b", font: "12px sans-serif", textBaseline: "middle" });
  pen.strokeRect(PLOT.left, PLOT.top, PLOT.width, PLOT.height);
  pen.textAlign = "right";
  for (const [place, text] of view.y.ticks) {
    pen.fillRect(PLOT.left - 4, up(place) - 0.5, 4, 1);
    pen.fillText(text, PLOT.left - 7, up(place), 48);
  }
  pen.textAlign = "center";
  for (const [place, text] of view.x.ticks) {
    pen.fillRect(across(place) - 0.5, up(0), 1, 4);
    pen.fillText(text, across(place), up(0) + 14, PLOT.width / view.x.ticks.length - 4);
  }
  pen.font = "14px sans-serif";
  pen.fillText(view.x.label, PLOT.left + PLOT.width / 2, HEIGHT - 12);
  pen.translate(9, PLOT.top + PLOT.height / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(view.y.label, 0, 0);
}

// The slice is drawn once, off screen, so that moving the cursor only copies it.
const picture = document.createElement("canvas");
const sharpness = Math.max(2, Math.ceil(window.devicePixelRatio));

function clearedPen(target) {
  Object.assign(target, { width: WIDTH * sharpness, height: HEIGHT * sharpness });
  const pen = target.getContext("2d");
  pen.scale(sharpness, sharpness);
  return pen;
}

function showCell() {
  const pen = clearedPen(canvas);
  pen.drawImage(picture, 0, 0, WIDTH, HEIGHT);
  const [left, high] = [across(view.x.index), up(view.y.index + 1)];
  for (const [strokeStyle, lineWidth] of [["#fff", 3], ["#000", 1]]) {
    Object.assign(pen, { strokeStyle, lineWidth }).strokeRect(left, high, across(1) - across(0), up(0) - up(1));
  }
  const reading = (array) => (array.scale === "phase" && data.phases[valueAt(array)]?.name) || written(valueAt(array));
  const rows = [
    ...axes.map((axis) => [axis, axis.texts[axis.index]]),
    ...[...data.fields, ...data.lines].map((array) => [array, reading(array)]),
  ];
  document.getElementById("readout").replaceChildren(...rows.map(([{ name, label }, value]) =>
    Object.assign(element("tr", "", element("th", label), element("td", value)), { title: name })));
}

function showAll() {
  showControls();
  const pen = clearedPen(picture);
  document.getElementById("key").replaceChildren(...drawCells(pen), ...drawLines(pen));
  drawAxes(pen);
  showCell();
}

function moveTo(column, row) {
  if (!(column in view.x.values && row in view.y.values)) return;
  [view.x.index, view.y.index] = [column, row];
  showCell();
}

function follow(event) {
  const box = canvas.getBoundingClientRect();
  const right = (((event.clientX - box.left) * WIDTH) / box.width - PLOT.left) / PLOT.width;
  const down = (((event.clientY - box.top) * HEIGHT) / box.height - PLOT.top) / PLOT.height;
  moveTo(Math.floor(right * view.x.values.length), Math.floor((1 - down) * view.y.values.length));
}

function step(event) {
  const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
  if (!move) return;
  event.preventDefault();
  moveTo(view.x.index + move[0], view.y.index + move[1]);
}

document.getElementById("explorer").hidden = !view.field;
if (view.field) {
  document.getElementById("note").textContent = data.note;
  canvas.addEventListener("pointermove", follow);
  canvas.addEventListener("pointerdown", follow);
  canvas.addEventListener("keydown", step);
  showAll();
}
