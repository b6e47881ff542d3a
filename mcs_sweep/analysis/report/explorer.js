// Names and labels come from a store, so they reach the page as text nodes alone.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const canvas = byId("diagram");
const picture = element("canvas"); // the slice is drawn once, so that moving the cursor only copies it
const NO_AXIS = { name: "", label: "", values: [""], ticks: [], index: 0 };

const axes = data.axes.map((axis) => ({ ...axis, index: 0 }));
const [axisByName, fieldByName] = [axes, data.fields].map((all) => new Map(all.map((each) => [each.name, each])));
const swept = axes.filter((axis) => axis.values.length > 1);
const hasNumbers = (axis) => typeof axis.values[0] === "number";
// The first view: what was measured, over α and a number of the model, with the cursor in the middle.
const view = { field: fieldByName.get("amp_success") ?? data.fields[0], isHeld: false };
view.y = swept.find((axis) => axis.name === "alpha") ?? swept[1] ?? NO_AXIS;
view.x = swept.find((axis) => axis !== view.y) ?? NO_AXIS;
for (const axis of [view.x, view.y]) axis.index = Math.floor(axis.values.length / 2);

function element(tag, text = "", ...children) {
  const node = document.createElement(tag);
  node.append(text, ...children);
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
  if (Number.isNaN(value)) return "no value";
  return value !== 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e6) ? value.toExponential() : String(value);
}

function writeAddress() {
  const entries = [["colour", view.field.name], ["x", view.x.name], ["y", view.y.name], ["held", view.isHeld]];
  const places = swept.map((axis) => [`at.${axis.name}`, axis.texts[axis.index]]);
  history.replaceState(null, "", `#${new URLSearchParams([...entries, ...places])}`);
}

// What the address lacks or gets wrong stays as it is.
function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  view.field = fieldByName.get(given.get("colour")) ?? view.field;
  if (given.has("held")) view.isHeld = given.get("held") === "true";
  const [x, y] = ["x", "y"].map((key) => swept.find((axis) => axis.name === given.get(key)));
  if (x && y && x !== y) Object.assign(view, { x, y });
  for (const axis of swept) {
    const index = axis.texts.indexOf(given.get(`at.${axis.name}`));
    if (index >= 0) axis.index = index;
  }
}

function picker(id, label, options, chosen, choose) {
  const option = ([value, text]) => Object.assign(element("option", text), { value });
  const select = Object.assign(element("select", "", ...options.map(option)), { id, selectedIndex: chosen });
  select.addEventListener("change", () => {
    choose(select.selectedIndex);
    showAll();
    byId(id).focus();
    writeAddress();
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
    // A solver has a published name, and the one by which a spec and --select know it.
    const options = axis.texts.map((text, k) => [axis.values[k], hasNumbers(axis) || text === axis.values[k] ? text : `${text} [${axis.values[k]}]`]);
    pickers.push(picker(`slice-${axis.name}`, axis.label, options, axis.index, (k) => (axis.index = k)));
  }
  byId("controls").replaceChildren(...pickers);
}

function showCell() {
  const size = [picture.width / sharpness, picture.height / sharpness], pen = clearedPen(canvas, ...size);
  pen.drawImage(picture, 0, 0, ...size);
  const cell = [across(view.x.index), up(view.y.index + 1), across(1) - across(0), up(0) - up(1)];
  for (const [strokeStyle, width] of [["#fff", 3], ["#000", 1]]) {
    Object.assign(pen, { strokeStyle, lineWidth: width + 2 * view.isHeld }).strokeRect(...cell);
  }
  const reading = (field) => field.names[valueAt(field)] ?? written(valueAt(field));
  const rows = [...axes.map((axis) => [axis, axis.texts[axis.index]]), ...data.fields.map((field) => [field, reading(field)])];
  byId("readout").replaceChildren(...rows.map(([{ name, label }, value]) =>
    Object.assign(element("tr", "", element("th", label), element("td", value)), { title: name })));
  const place = swept.map((axis) => `${axis.symbol} = ${axis.texts[axis.index]}`).join(", ");
  byId("cell").textContent = `${view.isHeld ? "Held at" : "At"} ${place || "the one point"}. ${view.field.label}: ${reading(view.field)}`;
}

function showSlice() {
  byId("key").replaceChildren(...drawSlice(picture, Math.max(canvas.clientWidth, 200)));
  showCell();
}

function showAll() {
  showControls();
  showSlice();
}

function moveTo(column, row) {
  if (!(column in view.x.values && row in view.y.values)) return;
  [view.x.index, view.y.index] = [column, row];
  showCell();
}

function cellUnder(event) {
  const box = canvas.getBoundingClientRect(), zoom = picture.width / sharpness / box.width;
  const right = ((event.clientX - box.left) * zoom - plot.left) / plot.width;
  const down = ((event.clientY - box.top) * zoom - plot.top) / plot.height;
  return [Math.floor(right * view.x.values.length), Math.floor((1 - down) * view.y.values.length)];
}

function follow(event) {
  canvas.focus({ preventScroll: true }); // or else the arrow keys would turn the last picker
  if (!view.isHeld) moveTo(...cellUnder(event));
}

function hold(event) {
  const [column, row] = cellUnder(event);
  if (!(column in view.x.values && row in view.y.values)) return;
  view.isHeld = !(view.isHeld && column === view.x.index && row === view.y.index);
  moveTo(column, row);
  writeAddress();
}

function step(event) {
  const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1], Enter: [0, 0], Escape: [0, 0] }[event.key];
  if (!move || event.altKey || event.metaKey) return;
  event.preventDefault();
  view.isHeld = { Enter: true, Escape: false }[event.key] ?? view.isHeld;
  moveTo(view.x.index + move[0], view.y.index + move[1]);
}

async function copy({ target }) {
  const text = target.closest(".file").querySelector("pre");
  try {
    await navigator.clipboard.writeText(text.textContent);
    target.textContent = "Copied";
  } catch {
    getSelection().selectAllChildren(text);
    target.textContent = "Selected: copy it with the keyboard";
  }
}

for (const button of document.querySelectorAll(".file button")) Object.assign(button, { hidden: false, onclick: copy });
// The link takes the picture's address here, so that the file holds each picture once.
for (const link of document.querySelectorAll("figure a")) {
  Object.assign(link, { hidden: false, href: link.closest("figure").querySelector("img").src });
}
byId("explorer").hidden = !view.field;
if (view.field) {
  byId("note").textContent = data.note;
  Object.assign(canvas, { onpointermove: follow, onclick: hold, onkeydown: step, onkeyup: writeAddress });
  addEventListener("resize", showSlice);
  addEventListener("hashchange", () => {
    readAddress();
    showAll();
    writeAddress(); // a link to a section has taken the view's place
  });
  readAddress();
  showAll();
}
