// The controls of the report's diagram: its pickers, its cursor, and the tables that follow them.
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

// Whether the diagram has the keyboard only because the mouse lies on it.
let isFocusLent = false;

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

function isDrawn(axis) {
  return axis === view.x || axis === view.y;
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

// Whether a field has no value in a cell because no theory describes it.
function lacksTheory(field, column, row) {
  const isBlank = Number.isNaN(valueAt(field, column, row));
  return isBlank && data.ofTheory.includes(field.name) && valueAt(data.withoutTheory, column, row) === 1;
}

// A number as text, with an exponent if it is very small or very large.
function written(value) {
  if (Number.isNaN(value)) return "no value";
  const size = Math.abs(value);
  const needsExponent = (size > 0 && size < 1e-4) || size >= 1e6;
  return needsExponent ? value.toExponential() : String(value);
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

// Draws an axis on one side, "x" or "y". Taking the axis of the other side swaps the two.
function putAxis(side, axis) {
  const otherSide = side === "x" ? "y" : "x";
  if (axis === view[otherSide]) view[otherSide] = view[side];
  view[side] = axis;
}

// Picks the axis for one side.
function axisPicker(side, label) {
  const options = sweptAxes.map((axis) => new Option(axis.label, axis.name));
  return picker(side, label, options, sweptAxes.indexOf(view[side]), (index) => putAxis(side, sweptAxes[index]));
}

// Picks the value of an axis: the slice or, if the axis is drawn, a cell that may be too small for a finger.
function valuePicker(axis) {
  const options = axis.values.map((value, index) => {
    // A solver has a published name, and the one by which a spec and --select know it.
    const text = axis.texts[index];
    const hasTwoNames = !hasNumbers(axis) && text !== value;
    return new Option(hasTwoNames ? `${text} [${value}]` : text, value);
  });
  return picker(`slice-${axis.name}`, axis.label, options, axis.index, (index) => {
    axis.index = index;
    if (isDrawn(axis)) view.isHeld = true;
  });
}

// ---- Showing the view ----

// Makes the pickers, and shows the slice that they choose.
function showAll() {
  const pickers = [fieldPicker()];
  if (sweptAxes.length > 1) pickers.push(axisPicker("x", "across"), axisPicker("y", "up"));
  const undrawnAxes = sweptAxes.filter((axis) => !isDrawn(axis));
  byId("controls").replaceChildren(...pickers, ...undrawnAxes.map(valuePicker));
  byId("cell-pickers").replaceChildren(...sweptAxes.filter(isDrawn).map(valuePicker));
  showSlice();
  showRows();
}

// Such as "ρ = 0.6, M = 200".
function placeOn(someAxes) {
  return someAxes.map((axis) => `${axis.symbol} = ${axis.texts[axis.index]}`).join(", ");
}

// Leaves in the tables of boundaries only the rows of the chosen slice, unless the reader wants all.
function showRows() {
  const undrawnAxes = sweptAxes.filter((axis) => !isDrawn(axis));
  byId("slice").textContent = placeOn(undrawnAxes);
  byId("filter").hidden = undrawnAxes.length === 0;
  const followedAxes = byId("follow").checked ? undrawnAxes : [];
  for (const table of byId("boundaries").querySelectorAll("table")) {
    const columnAxes = JSON.parse(table.dataset.axes).map((name) => named(followedAxes, name));
    for (const row of table.tBodies[0].rows) {
      const differs = (axis, column) => axis && row.cells[column].textContent !== axis.texts[axis.index];
      row.classList.toggle("other-slice", columnAxes.some(differs));
    }
  }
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
  for (const axis of sweptAxes.filter(isDrawn)) byId(`slice-${axis.name}`).selectedIndex = axis.index;

  const place = placeOn(sweptAxes) || "the one point";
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
  if (lacksTheory(field)) return "no theory";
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

// The cursor follows the mouse, unless its cell is held. A finger that moves is scrolling the page.
function onPointerMove(event) {
  if (event.pointerType === "touch") return;
  if (document.activeElement !== canvas) {
    canvas.focus({ preventScroll: true }); // or else the arrow keys would turn the last picker
    isFocusLent = true;
  }
  if (!view.isHeld) moveTo(...cellUnder(event));
}

// A mouse that has only passed over the diagram gives the arrow keys back to the page.
function onPointerLeave() {
  if (isFocusLent) canvas.blur();
  isFocusLent = false;
}

// Whether the diagram fills half of the window's height, or shows half of its own.
function isInView() {
  const box = canvas.getBoundingClientRect();
  const shownHeight = Math.min(box.bottom, innerHeight) - Math.max(box.top, 0);
  return shownHeight >= Math.min(box.height, innerHeight) / 2;
}

// A click holds a cell, and a second click lets it go.
function onClick(event) {
  const [column, row] = cellUnder(event);
  if (!isCell(column, row)) return;
  isFocusLent = false;
  const wasHeldHere = view.isHeld && column === view.x.index && row === view.y.index;
  view.isHeld = !wasHeldHere;
  moveTo(column, row);
  writeAddress();
}

// The arrow keys move the cursor. Enter holds its cell, and Escape lets it go.
function onKeyDown(event) {
  if (event.altKey || event.metaKey) return; // the browser's own shortcuts
  if (!isInView()) return; // the reader has scrolled on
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

// Browsers limit how often the address may change, so it waits until a key is let go.
function onKeyUp() {
  if (isInView()) writeAddress();
}

// Shows the view and the section that the address names.
function followAddress() {
  readAddress();
  showAll();
  sectionInAddress()?.scrollIntoView();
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
  canvas.addEventListener("pointerleave", onPointerLeave);
  canvas.addEventListener("click", onClick);
  canvas.addEventListener("keydown", onKeyDown);
  canvas.addEventListener("keyup", onKeyUp);
  byId("follow").addEventListener("change", showRows);
  window.addEventListener("resize", showSlice);
  window.addEventListener("hashchange", () => {
    followAddress();
    writeAddress(sectionInAddress()); // a link to a section has taken the view's place
  });
  window.addEventListener("load", () => sectionInAddress()?.scrollIntoView()); // the figures now have their heights
  followAddress();
} else {
  byId("explorer").hidden = true; // nothing has been computed
}
