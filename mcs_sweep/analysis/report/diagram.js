// Draws a slice and its key. Both lie on white, as the figures do, so no dark mode can hide their ink.
const INK = "#1b1b1b";
// In the order of drawing. Lines often coincide, so each is thinner or sparser than those under it.
const LINE_STYLES = new Map([
  ["alpha_easy", { colour: "#000000", width: 6, dash: [] }],
  ["alpha_nuclear", { colour: "#882255", width: 3, dash: [14, 4] }],
  ["alpha_informed", { colour: "#E69F00", width: 3, dash: [8, 6] }],
  ["alpha_it", { colour: "#B5179E", width: 3, dash: [3, 4] }],
  ["alpha_crossover", { colour: "#333333", width: 3, dash: [2, 6] }],
  ["alpha_amp", { colour: "#D52B00", width: 2, dash: [] }],
]);
const NAME_COLOURS = ["#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#D55E00", "#999999"];
const sharpness = Math.max(2, Math.ceil(window.devicePixelRatio));
let plot; // where the cells lie on the canvas

// Positions on the canvas, of a place counted in cells from the lower left corner.
const across = (place) => plot.left + (place / view.x.values.length) * plot.width;
const up = (place) => plot.top + (1 - place / view.y.values.length) * plot.height;

function clearedPen(target, width, height) {
  Object.assign(target, { width: width * sharpness, height: height * sharpness });
  const pen = Object.assign(target.getContext("2d"), { fillStyle: "#fff", font: "12px sans-serif", textBaseline: "middle" });
  pen.scale(sharpness, sharpness);
  pen.fillRect(0, 0, width, height);
  return pen;
}

function hatching(pen) {
  const tile = element("canvas"), line = clearedPen(tile, 4, 4);
  Object.assign(line, { strokeStyle: "#aaa", lineWidth: 0.4 }).stroke(new Path2D("M0 4L4 0"));
  return pen.createPattern(tile, "repeat");
}

// `place` takes a value to the range from 0, which is pale, to 1. A small error and a large share are both pale.
function scaleOf(field) {
  if (field.scale === "share") return { place: (value) => 1 - value, ticks: [1, 0.75, 0.5, 0.25, 0] };
  const isError = field.scale === "error";
  const alike = isError ? data.fields.filter((other) => other.scale === "error") : [field];
  const values = alike.flatMap((each) => each.values).filter(Number.isFinite);
  let [low, high] = [Math.min, Math.max].map((end) => values.reduce((a, b) => end(a, b), values[0] ?? 0));
  if (isError) [low, high] = [Math.max(low, data.leastError), 1];
  const isLog = low > 0 && high > (isError ? 30 : 1000) * low;
  if (!isLog && (isError || low === high)) [low, high] = [Math.min(low, 0), Math.max(high, 0) || 1];
  const measure = isLog ? Math.log10 : Number;
  const rough = (measure(high) - measure(low)) / 4, unit = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough), isLog || values.every(Number.isInteger) ? 1 : 0);
  const [first, last] = [Math.floor(measure(low) / step), Math.ceil(measure(high) / step)];
  const ticks = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
  return {
    place: (value) => (measure(Math.max(value, low)) / step - first) / (last - first),
    ticks: ticks.map((tick) => Number((isLog ? 10 ** tick : tick).toPrecision(10))),
  };
}

const shade = (place) => data.ramp[Math.round(Math.max(0, Math.min(place, 1)) * (data.ramp.length - 1))];
const colourOfName = (field, k) => (field.name === "phase" && data.phaseColours[field.names[k]]) || NAME_COLOURS[k % NAME_COLOURS.length];

function keyEntry(label, paint) {
  const sample = element("canvas");
  paint(clearedPen(sample, 36, 14));
  return element("li", "", sample, label);
}

const swatch = (label, fillStyle) => keyEntry(label, (pen) => Object.assign(pen, { fillStyle }).fillRect(0, 0, 36, 14));

function colourBar(label, { ticks }) {
  const bar = element("canvas"), pen = clearedPen(bar, data.ramp.length, 1);
  data.ramp.forEach((fillStyle, k) => Object.assign(pen, { fillStyle }).fillRect(k, 0, 1, 1));
  const marks = ticks.map((tick) => element("span", "", element("span", written(tick))));
  return Object.assign(element("li", label, bar, element("div", "", ...marks)), { id: "scale" });
}

function drawCells(pen) {
  const { field } = view, scale = field.scale === "names" ? null : scaleOf(field), blank = hatching(pen);
  let hasBlank = false;
  view.x.values.forEach((_, column) => view.y.values.forEach((_, row) => {
    const value = valueAt(field, column, row);
    hasBlank ||= Number.isNaN(value);
    pen.fillStyle = Number.isNaN(value) ? blank : scale ? shade(scale.place(value)) : colourOfName(field, value);
    const [left, high] = [Math.floor(across(column)), Math.floor(up(row + 1))];
    pen.fillRect(left, high, Math.floor(across(column + 1)) - left, Math.floor(up(row)) - high);
  }));
  const named = field.names.slice(0, NAME_COLOURS.length).map((name, k) => swatch(name, colourOfName(field, k)));
  return [...(scale ? [colourBar(field.label, scale)] : named), ...(hasBlank ? [swatch("no value", blank)] : [])];
}

function placeOfAlpha(alpha) {
  const values = view.y.values;
  const next = values.findIndex((value) => value >= alpha);
  const k = next < 0 ? values.length - 1 : Math.max(next, 1);
  return k - 0.5 + (alpha - values[k - 1]) / (values[k] - values[k - 1]);
}

function pathOf(line) {
  const breaks = data.breaks.find((array) => array.name === view.x.name);
  const isJoined = (column) => hasNumbers(view.x) && !(breaks && valueAt(breaks, column));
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
}

function stroke(pen, path, { colour, width, dash }) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).setLineDash(dash);
  pen.stroke(path);
}

function drawLines(pen) {
  const isDrawn = (name) => view.y.name === "alpha" && fieldByName.has(name) && !data.undrawn.includes(name);
  const lines = [...LINE_STYLES].filter(([name]) => isDrawn(name)).map(([name, style]) => [fieldByName.get(name), style]);
  pen.save();
  pen.clip(new Path2D(`M${plot.left} ${plot.top}h${plot.width}v${plot.height}h${-plot.width}z`));
  for (const [line, { width }] of lines) stroke(pen, pathOf(line), { colour: "#ffffffaa", width: width + 2, dash: [] });
  for (const [line, style] of lines) stroke(pen, pathOf(line), style);
  pen.restore();
  return lines.map(([line, style]) => keyEntry(line.label, (sample) => stroke(sample, new Path2D("M0 7h36"), style)));
}

function turnedText(pen, text, x, y, room) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(-Math.PI / 2);
  pen.fillText(text, 0, 0, room);
  pen.restore();
}

function drawAxes(pen) {
  Object.assign(pen, { fillStyle: INK, strokeStyle: INK, textAlign: "right" });
  pen.strokeRect(plot.left, plot.top, plot.width, plot.height);
  for (const [place, text] of view.y.ticks) {
    pen.fillRect(plot.left - 4, up(place) - 0.5, 4, 1);
    pen.fillText(text, plot.left - 7, up(place), plot.left - 26);
  }
  pen.textAlign = plot.isTurned ? "right" : "center";
  for (const [place, text] of view.x.ticks) {
    pen.fillRect(across(place) - 0.5, up(0), 1, 4);
    if (plot.isTurned) turnedText(pen, text, across(place), up(0) + 7, plot.below - 30);
    else pen.fillText(text, across(place), up(0) + 14);
  }
  Object.assign(pen, { font: "14px sans-serif", textAlign: "center" });
  pen.fillText(view.x.label, plot.left + plot.width / 2, up(0) + plot.below - 12, plot.width);
  turnedText(pen, view.y.label, 9, plot.top + plot.height / 2, plot.height);
}

// The text keeps its size at any width. Ticks that have no room side by side are turned.
function drawSlice(target, wide) {
  const ruler = clearedPen(target, 1, 1);
  const longest = (axis) => Math.min(Math.max(0, ...axis.ticks.map(([, text]) => ruler.measureText(text).width)), 0.4 * wide);
  const left = Math.ceil(longest(view.y)) + 28, width = wide - left - 14, height = Math.round(Math.max(0.6 * wide, 240));
  const gaps = view.x.ticks.slice(1).map(([place], k) => ((place - view.x.ticks[k][0]) / view.x.values.length) * width);
  const isTurned = Math.min(...gaps) < longest(view.x) + 4;
  plot = { left, top: 10, width, height, isTurned, below: isTurned ? Math.ceil(longest(view.x)) + 32 : 48 };
  const pen = clearedPen(target, wide, plot.top + height + plot.below);
  const key = [...drawCells(pen), ...drawLines(pen)];
  drawAxes(pen);
  return key;
}
