// The controls of the report's diagram: its pickers, its cursor, the table of a cell's values, and the page's address.
// diagram.js does the drawing. Names and labels come from a store, so they reach the page only as text nodes.

const data = JSON.parse(byId("data").textContent);
const canvas = byId("diagram");
// The slice is drawn once on this hidden canvas, so that moving the cursor only copies it.
const picture = element("canvas");

// Each axis has an `index`: the cursor's cell if the axis is drawn, and otherwise the chosen slice.
const axes = data.axes.map((axis) => ({ ...axis, index: 0 }));
const sweptAxes = axes.filter((axis) => axis.values.length > 1);
const NO_AXIS = { name: "", label: "", values: [""], ticks: [], index: 0 };
const ARROW_STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

// What the reader has chosen: the `field` that gives the colours, the axes `x` and `y`, and whether the cell `isHeld`.
const view = firstView();

// The share of successes, over α and the first other axis, with the cursor in the middle.
function firstView() {
  const field = named(data.fields, "amp_success") ?? data.fields[0];
  const y = named(sweptAxes, "alpha") ?? sweptAxes[1] ?? NO_AXIS;
  const x = sweptAxes.find((axis) => axis !== y) ?? NO_AXIS;
  x.index = Math.floor(x.values.length / 2);
  y.index = Math.floor(y.values.length / 2);
  return { field, x, y, isHeld: false };
}

// ---- Helpers ----

function byId(id) {
  return document.getElementById(id);
}

// A new element with these children. A child that is a string becomes a text node.
function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// The axis or field of this name in a list, or undefined.
function named(list, name) {
  return list.find((each) => each.name === name);
}

function hasNumbers(axis) {
  return typeof axis.values[0] === "number";
}

// An array's value in a cell of the chosen slice, by default the cursor's. Its values are flat, as NumPy's `ravel`.
function valueAt(array, column = view.x.index, row = view.y.index) {
  let flatIndex = 0;
  for (const name of array.dims) {
    const axis = named(axes, name);
    let index = axis.index;
    if (axis === view.x) index = column;
    if (axis === view.y) index = row;
    flatIndex = flatIndex * axis.values.length + index;
  }
  return Number(array.values[flatIndex] ?? NaN);
}

// A number as text, with an exponent if it is very small or very large.
function written(value) {
  if (Number.isNaN(value)) return "no value";
  const size = Math.abs(value);
  const needsExponent = (size > 0 && size < 1e-4) || size >= 1e6;
  return needsExponent ? value.toExponential() : String(value);
}

// ---- The address keeps the view ----

function writeAddress() {
  const entries = new URLSearchParams({ colour: view.field.name, x: view.x.name, y: view.y.name, held: view.isHeld });
  for (const axis of sweptAxes) entries.set(`at.${axis.name}`, axis.texts[axis.index]);
  history.replaceState(null, "", `#${entries}`);
}

// Takes the view from the address. What the address lacks or gets wrong stays as it is.
function readAddress() {
  const entries = new URLSearchParams(location.hash.slice(1));
  view.field = named(data.fields, entries.get("colour")) ?? view.field;
  if (entries.has("held")) view.isHeld = entries.get("held") === "true";
  const x = named(sweptAxes, entries.get("x"));
  const y = named(sweptAxes, entries.get("y"));
  if (x && y && x !== y) {
    view.x = x;
    view.y = y;
  }
  for (const axis of sweptAxes) {
    const index = axis.texts.indexOf(entries.get(`at.${axis.name}`));
    if (index >= 0) axis.index = index;
  }
}

// ---- Pickers ----

// A labelled list of options, of which the one at `chosenIndex` is chosen. `choose` gets the index of a new choice.
function picker(id, label, options, chosenIndex, choose) {
  const select = element("select", ...options);
  select.id = id;
  select.selectedIndex = chosenIndex;
  select.addEventListener("change", () => {
    choose(select.selectedIndex);
    showAll();
    byId(id).focus(); // the pickers have been made anew
    writeAddress();
  });
  return element("label", label, select);
}

// Picks the field that gives the colours.
function fieldPicker() {
  const options = data.fields.map((field) => new Option(field.label, field.name));
  return picker("field", "colour", options, data.fields.indexOf(view.field), (index) => {
    view.field = data.fields[index];
  });
}

// Picks the axis for one side, "x" or "y". Taking the axis of the other side swaps the two.
function axisPicker(side, otherSide, label) {
  const options = sweptAxes.map((axis) => new Option(axis.label, axis.name));
  return picker(side, label, options, sweptAxes.indexOf(view[side]), (index) => {
    if (sweptAxes[index] === view[otherSide]) view[otherSide] = view[side];
    view[side] = sweptAxes[index];
  });
}

// Picks the value of an axis that is not drawn.
function slicePicker(axis) {
  const options = axis.values.map((value, index) => {
    // A solver has a published name, and the one by which a spec and --select know it.
    const text = axis.texts[index];
    const hasTwoNames = !hasNumbers(axis) && text !== value;
    return new Option(hasTwoNames ? `${text} [${value}]` : text, value);
  });
  return picker(`slice-${axis.name}`, axis.label, options, axis.index, (index) => {
    axis.index = index;
  });
}

// ---- Showing the view ----

// Makes the pickers, and shows the slice that they choose.
function showAll() {
  const pickers = [fieldPicker()];
  if (sweptAxes.length > 1) pickers.push(axisPicker("x", "y", "across"), axisPicker("y", "x", "up"));
  const undrawnAxes = sweptAxes.filter((axis) => axis !== view.x && axis !== view.y);
  byId("controls").replaceChildren(...pickers, ...undrawnAxes.map(slicePicker));
  showSlice();
}

// Draws the slice and its key, and then the cursor.
function showSlice() {
  const key = drawSlice(picture, Math.max(canvas.clientWidth, 200));
  byId("key").replaceChildren(...key);
  showCell();
}

// Marks the cursor's cell, and lists its coordinates and values.
function showCell() {
  drawCursor();
  const coordinates = axes.map((axis) => readoutRow(axis, axis.texts[axis.index]));
  const values = data.fields.map((field) => readoutRow(field, reading(field)));
  byId("readout").replaceChildren(...coordinates, ...values);

  const place = sweptAxes.map((axis) => `${axis.symbol} = ${axis.texts[axis.index]}`).join(", ") || "the one point";
  const opening = view.isHeld ? "Held at" : "At";
  byId("cell").textContent = `${opening} ${place}. ${view.field.label}: ${reading(view.field)}`;
}

// Copies the slice to the visible canvas, with a frame around the cursor's cell. A held cell has a thicker one.
function drawCursor() {
  const width = picture.width / sharpness;
  const height = picture.height / sharpness;
  const pen = clearedPen(canvas, width, height);
  pen.drawImage(picture, 0, 0, width, height);

  const frame = new Path2D();
  frame.rect(across(view.x.index), up(view.y.index + 1), across(1) - across(0), up(0) - up(1));
  const thickness = view.isHeld ? 3 : 1;
  stroke(pen, frame, { colour: "#fff", width: thickness + 2 });
  stroke(pen, frame, { colour: "#000", width: thickness });
}

// A field's value at the cursor, as text.
function reading(field) {
  const value = valueAt(field);
  return field.names[value] ?? written(value);
}

// A row of the table for an axis or a field. Its name in the Dataset shows when the pointer stays on it.
function readoutRow({ name, label }, text) {
  const row = element("tr", element("th", label), element("td", text));
  row.title = name;
  return row;
}

// ---- The pointer and the keys ----

function isCell(column, row) {
  return column in view.x.values && row in view.y.values;
}

// Puts the cursor on a cell, if there is such a cell.
function moveTo(column, row) {
  if (!isCell(column, row)) return;
  view.x.index = column;
  view.y.index = row;
  showCell();
}

// The column and the row under the pointer. They may lie outside the diagram.
function cellUnder(event) {
  const box = canvas.getBoundingClientRect();
  const zoom = picture.width / sharpness / box.width;
  const fromLeft = ((event.clientX - box.left) * zoom - plot.left) / plot.width;
  const fromTop = ((event.clientY - box.top) * zoom - plot.top) / plot.height;
  return [Math.floor(fromLeft * view.x.values.length), Math.floor((1 - fromTop) * view.y.values.length)];
}

// The cursor follows the pointer, unless its cell is held.
function onPointerMove(event) {
  canvas.focus({ preventScroll: true }); // or else the arrow keys would turn the last picker
  if (!view.isHeld) moveTo(...cellUnder(event));
}

// A click holds a cell, and a second click lets it go.
function onClick(event) {
  const [column, row] = cellUnder(event);
  if (!isCell(column, row)) return;
  const wasHeldHere = view.isHeld && column === view.x.index && row === view.y.index;
  view.isHeld = !wasHeldHere;
  moveTo(column, row);
  writeAddress();
}

// The arrow keys move the cursor. Enter holds its cell, and Escape lets it go.
function onKeyDown(event) {
  if (event.altKey || event.metaKey) return; // the browser's own shortcuts
  if (event.key in ARROW_STEPS) {
    const [right, upward] = ARROW_STEPS[event.key];
    moveTo(view.x.index + right, view.y.index + upward);
  } else if (event.key === "Enter" || event.key === "Escape") {
    view.isHeld = event.key === "Enter";
    showCell();
  } else {
    return;
  }
  event.preventDefault();
}

// Copies the spec beside a button. Where the browser forbids that, it selects the text.
async function copySpec(button) {
  const spec = button.closest(".file").querySelector("pre");
  try {
    await navigator.clipboard.writeText(spec.textContent);
    button.textContent = "Copied";
  } catch {
    getSelection().selectAllChildren(spec);
    button.textContent = "Selected: copy it with the keyboard";
  }
}

// ---- Start ----

// These buttons and links need the script, so the page hides them until it runs.
for (const button of document.querySelectorAll(".file button")) {
  button.addEventListener("click", () => copySpec(button));
  button.hidden = false;
}
for (const link of document.querySelectorAll("figure a")) {
  link.href = link.closest("figure").querySelector("img").src; // so that the file holds each picture once
  link.hidden = false;
}

if (view.field) {
  byId("note").textContent = data.note;
  canvas.addEventListener("pointermove", onPointerMove);
  canvas.addEventListener("click", onClick);
  canvas.addEventListener("keydown", onKeyDown);
  canvas.addEventListener("keyup", writeAddress);
  window.addEventListener("resize", showSlice);
  window.addEventListener("hashchange", () => {
    readAddress();
    showAll();
    writeAddress(); // a link to a section has taken the view's place
  });
  readAddress();
  showAll();
} else {
  byId("explorer").hidden = true; // nothing has been computed
}
