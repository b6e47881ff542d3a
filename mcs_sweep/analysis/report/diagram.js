"use strict";
// Draws one slice of the sweep on a canvas, and makes its key. Both lie on white, as the figures do, so that no dark
// mode can hide their ink.
//
// The page joins all its script files into one. From explorer.js come `data` (see explorer.py), `view` (the field and
// the two axes that the reader has chosen), and helpers such as `element`, `valueAt` and `written`.

const INK = "#1b1b1b";
// In the order of drawing. Lines often coincide, so each is thinner or sparser than those under it.
const LINE_STYLES = new Map([
  ["alpha_easy", { colour: "#000000", width: 6, dash: [] }],
  ["nuclear_line", { colour: "#882255", width: 3, dash: [14, 4] }],
  ["alpha_informed", { colour: "#E69F00", width: 3, dash: [8, 6] }],
  ["alpha_it", { colour: "#B5179E", width: 3, dash: [3, 4] }],
  ["alpha_crossover", { colour: "#333333", width: 3, dash: [2, 6] }],
  ["alpha_amp", { colour: "#D52B00", width: 2, dash: [] }],
]);
const NAME_COLOURS = ["#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2", "#D55E00", "#999999"];

// A canvas has this many pixels for each pixel of the page.
const sharpness = Math.max(2, Math.ceil(window.devicePixelRatio));
// The rectangle that the cells fill, and the room below it, in pixels of the page. `measurePlot` gives it.
let plot;

// The horizontal position of a place that is counted in cells from the left.
function across(place) {
  return plot.left + (place / view.x.values.length) * plot.width;
}

// The vertical position of a place that is counted in cells from the bottom.
function up(place) {
  return plot.top + (1 - place / view.y.values.length) * plot.height;
}

// Gives a canvas a size, paints it white, and returns the context that draws on it.
function clearedPen(target, width, height) {
  target.width = width * sharpness;
  target.height = height * sharpness;
  const pen = target.getContext("2d");
  pen.scale(sharpness, sharpness);
  pen.font = "12px sans-serif";
  pen.textBaseline = "middle";
  fill(pen, "#fff", 0, 0, width, height);
  return pen;
}

// Fills a rectangle with a colour or a pattern.
function fill(pen, paint, left, top, width, height) {
  pen.fillStyle = paint;
  pen.fillRect(left, top, width, height);
}

// Draws a path in a style like those of LINE_STYLES.
function stroke(pen, path, { colour, width, dash = [] }) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.setLineDash(dash);
  pen.stroke(path);
}

// ---- Colours ----

// The least and the greatest finite value of a field in the chosen slice, and whether all of the values are whole.
function rangeOf(field) {
  const ofColumn = (_, column) => view.y.values.map((_, row) => valueAt(field, column, row));
  const values = view.x.values.flatMap(ofColumn).filter(Number.isFinite);
  const first = values[0] ?? 0;
  return {
    low: values.reduce((a, b) => Math.min(a, b), first),
    high: values.reduce((a, b) => Math.max(a, b), first),
    isWhole: values.every(Number.isInteger),
  };
}

// A field's colour scale in the chosen slice: its ticks, and `place`, which takes a value to the range from 0 (pale) to 1 (dark).
// What is good is pale: a large share, and a small error.
function scaleOf(field) {
  if (field.scale === "share") {
    return { place: (value) => 1 - value, ticks: [1, 0.75, 0.5, 0.25, 0] };
  }
  const { low, high, isWhole } = rangeOf(field);
  if (field.scale === "error") {
    const least = Math.max(low, data.leastError);
    // An error a little above 1 is still a guess, and does not stretch the scale.
    const most = high > data.worstGuess ? high : Math.max(Math.min(high, 1), data.leastError);
    return most > 30 * least ? logScale(least, most) : linearScale(0, most, 0);
  }
  const leastStep = isWhole ? 1 : 0;
  if (low === high) return linearScale(Math.min(low, 0), Math.max(high, 0) || 1, leastStep);
  const spansDecades = low > 0 && high > 1000 * low;
  return spansDecades ? logScale(low, high) : linearScale(low, high, leastStep);
}

// A scale of about four round steps that covers the range.
function linearScale(low, high, leastStep) {
  const roughStep = (high - low) / 4;
  const unit = 10 ** Math.floor(Math.log10(roughStep));
  const roundFactor = [1, 2, 5, 10].find((factor) => factor * unit >= roughStep);
  const step = Math.max(roundFactor * unit, leastStep);
  const first = Math.floor(low / step);
  const steps = Math.ceil(high / step) - first;
  return {
    place: (value) => (value / step - first) / steps,
    ticks: Array.from({ length: steps + 1 }, (_, k) => (first + k) * step),
  };
}

// A scale that is linear in the exponent, with ticks at powers of ten.
function logScale(low, high) {
  const exponents = linearScale(Math.log10(low), Math.log10(high), 1);
  return {
    place: (value) => exponents.place(Math.log10(Math.max(value, low))),
    ticks: exponents.ticks.map((exponent) => 10 ** exponent),
  };
}

// The colour of a place on a scale. A place beyond an end gets the colour of that end.
function shade(place) {
  const within = Math.max(0, Math.min(place, 1));
  return data.ramp[Math.round(within * (data.ramp.length - 1))];
}

// The colour of one of a field's names. The phases have those of the figures.
function colourOfName(field, index) {
  const ofPhase = field.name === "phase" ? data.phaseColours[field.names[index]] : undefined;
  return ofPhase ?? NAME_COLOURS[index % NAME_COLOURS.length];
}

// A pattern that repeats an SVG path within a square of 4 pixels.
function hatching(pen, path) {
  const tile = element("canvas");
  stroke(clearedPen(tile, 4, 4), new Path2D(path), { colour: "#aaa", width: 0.4 });
  return pen.createPattern(tile, "repeat");
}

// ---- The key ----

// An entry of the key: a small picture, which `drawSample` draws with the pen that it is given, and a label.
function keyEntry(label, drawSample) {
  const sample = element("canvas");
  drawSample(clearedPen(sample, 36, 14));
  return element("li", sample, label);
}

// An entry of the key for one colour or pattern.
function swatch(label, paint) {
  return keyEntry(label, (pen) => fill(pen, paint, 0, 0, 36, 14));
}

// The entry of the key for a colour scale.
function colourBar(label, scale) {
  const bar = element("canvas");
  const pen = clearedPen(bar, data.ramp.length, 1);
  data.ramp.forEach((colour, k) => fill(pen, colour, k, 0, 1, 1));
  const texts = scale.ticks.map((tick) => written(Number(tick.toPrecision(10))));
  const marks = texts.map((text) => element("span", element("span", text)));
  const entry = element("li", label, bar, element("div", ...marks));
  entry.id = "scale";
  return entry;
}

// ---- Cells, lines and axes ----

// Colours each cell by the chosen field. Returns the key's entries for the colours.
function drawCells(pen) {
  const field = view.field;
  let colourOf;
  let key;
  if (field.scale === "names") {
    colourOf = (index) => colourOfName(field, index);
    key = field.names.slice(0, NAME_COLOURS.length).map((name, index) => swatch(name, colourOf(index)));
  } else {
    const scale = scaleOf(field);
    colourOf = (value) => shade(scale.place(value));
    key = [colourBar(field.label, scale)];
  }

  const noValue = { label: "no value", pattern: hatching(pen, "M0 4L4 0") };
  const noTheory = { label: "no theory", pattern: hatching(pen, "M0 4L4 0M0 0L4 4") };
  const blanks = new Set();
  for (const column of view.x.values.keys()) {
    for (const row of view.y.values.keys()) {
      const value = valueAt(field, column, row);
      const isBlank = Number.isNaN(value);
      const blank = lacksTheory(field, column, row) ? noTheory : noValue;
      if (isBlank) blanks.add(blank);
      // Whole pixels leave no seams between the cells.
      const left = Math.floor(across(column));
      const right = Math.floor(across(column + 1));
      const top = Math.floor(up(row + 1));
      const bottom = Math.floor(up(row));
      fill(pen, isBlank ? blank.pattern : colourOf(value), left, top, right - left, bottom - top);
    }
  }
  for (const { label, pattern } of blanks) key.push(swatch(label, pattern));
  return key;
}

// The place of any α on its axis, counted in cells. It is linear between the grid's values, and beyond them.
function placeOfAlpha(alpha) {
  const values = named(axes, "alpha").values;
  let above = 1;
  while (above < values.length - 1 && values[above] < alpha) above += 1;
  const fraction = (alpha - values[above - 1]) / (values[above] - values[above - 1]);
  return above - 0.5 + fraction;
}

// The path of a line through the middles of the cells of the axis beside α. A point joined to no other spans its cell.
function pathOf(line) {
  const isAlphaUp = view.y.name === "alpha";
  const axis = isAlphaUp ? view.x : view.y;
  const valueIn = (array, cell) => (isAlphaUp ? valueAt(array, cell, 0) : valueAt(array, 0, cell));
  const point = (place, alpha) => (isAlphaUp ? [across(place), up(alpha)] : [across(alpha), up(place)]);
  const alphas = axis.values.map((_, cell) => placeOfAlpha(valueIn(line, cell)));
  const breaks = named(data.breaks, axis.name);

  function joinsPrevious(cell) {
    const areBothKnown = Number.isFinite(alphas[cell - 1]) && Number.isFinite(alphas[cell]);
    const isNewTransition = breaks !== undefined && valueIn(breaks, cell) === 1;
    return areBothKnown && hasNumbers(axis) && !isNewTransition;
  }

  const path = new Path2D();
  for (const [cell, alpha] of alphas.entries()) {
    if (joinsPrevious(cell)) {
      path.lineTo(...point(cell + 0.5, alpha));
    } else if (joinsPrevious(cell + 1)) {
      path.moveTo(...point(cell + 0.5, alpha));
    } else if (Number.isFinite(alpha)) {
      path.moveTo(...point(cell, alpha));
      path.lineTo(...point(cell + 1, alpha));
    }
  }
  return path;
}

// Draws theory's lines and the solver's, if α is one of the two axes. Returns their entries for the key.
function drawLines(pen) {
  if (view.x.name !== "alpha" && view.y.name !== "alpha") return [];
  const lines = [];
  for (const [name, style] of LINE_STYLES) {
    const field = named(data.fields, name);
    if (field && !data.undrawn.includes(name)) lines.push({ label: field.label, path: pathOf(field), style });
  }

  const frame = new Path2D();
  frame.rect(plot.left, plot.top, plot.width, plot.height);
  pen.save();
  pen.clip(frame);
  // A pale border sets the lines off from dark cells.
  for (const { path, style } of lines) stroke(pen, path, { colour: "#ffffffaa", width: style.width + 2 });
  for (const { path, style } of lines) stroke(pen, path, style);
  pen.restore();
  return lines.map(({ label, style }) => keyEntry(label, (sample) => stroke(sample, new Path2D("M0 7h36"), style)));
}

// Writes a text upwards, squeezed into `room` pixels if it is longer.
function turnedText(pen, text, x, y, room) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(-Math.PI / 2);
  pen.fillText(text, 0, 0, room);
  pen.restore();
}

// Draws the frame, the ticks and the labels of both axes.
function drawAxes(pen) {
  const bottom = up(0);
  pen.fillStyle = INK;
  pen.strokeStyle = INK;
  pen.strokeRect(plot.left, plot.top, plot.width, plot.height);

  pen.textAlign = "right";
  for (const [place, text] of view.y.ticks) {
    pen.fillRect(plot.left - 4, up(place) - 0.5, 4, 1);
    pen.fillText(text, plot.left - 7, up(place), plot.left - 26);
  }
  pen.textAlign = plot.areTicksTurned ? "right" : "center";
  for (const [place, text] of view.x.ticks) {
    pen.fillRect(across(place) - 0.5, bottom, 1, 4);
    if (plot.areTicksTurned) turnedText(pen, text, across(place), bottom + 7, plot.below - 30);
    else pen.fillText(text, across(place), bottom + 14);
  }

  pen.font = "14px sans-serif";
  pen.textAlign = "center";
  pen.fillText(view.x.label, plot.left + plot.width / 2, bottom + plot.below - 12, plot.width);
  turnedText(pen, view.y.label, 9, plot.top + plot.height / 2, plot.height);
}

// Divides a canvas of this width between the cells and the axes' text, which keeps its size at any width.
function measurePlot(canvasWidth) {
  const ruler = clearedPen(element("canvas"), 1, 1);

  function roomForTicks(axis) {
    const widths = axis.ticks.map(([, text]) => ruler.measureText(text).width);
    return Math.ceil(Math.min(Math.max(0, ...widths), 0.4 * canvasWidth));
  }

  const left = roomForTicks(view.y) + 28;
  const width = canvasWidth - left - 14;
  const height = Math.round(Math.max(0.6 * canvasWidth, 240));
  const positions = view.x.ticks.map(([place]) => (place / view.x.values.length) * width);
  const gaps = positions.slice(1).map((position, k) => position - positions[k]);
  const areTicksTurned = Math.min(...gaps) < roomForTicks(view.x) + 4;
  const below = areTicksTurned ? roomForTicks(view.x) + 32 : 48;
  return { left, top: 10, width, height, below, areTicksTurned };
}

// Draws the chosen slice on a canvas of this width. Returns the entries of its key.
function drawSlice(target, canvasWidth) {
  plot = measurePlot(canvasWidth);
  const pen = clearedPen(target, canvasWidth, plot.top + plot.height + plot.below);
  const key = [...drawCells(pen), ...drawLines(pen)];
  drawAxes(pen);
  return key;
}
