// The page's address keeps the view, as in #colour=phase&x=rho&y=alpha&at.solver=nuclear&section=boundaries.
// `view`, `axes` and the helpers come from explorer.js.

// Puts the view into the address, and with it the section that the reader has gone to, if any.
function writeAddress(section) {
  const entries = new URLSearchParams({ colour: view.field.name, x: view.x.name, y: view.y.name, held: view.isHeld });
  for (const axis of sweptAxes) entries.set(`at.${axis.name}`, axis.values[axis.index]);
  if (section) entries.set("section", section.id);
  history.replaceState(null, "", `#${entries}`);
}

// The part of the page that the address names, also in the plain form #boundaries. Otherwise null.
function sectionInAddress() {
  const address = location.hash.slice(1);
  return byId(new URLSearchParams(address).get("section") ?? address);
}

// Takes the view from the address. What it lacks stays as it is, and the page names what it gets wrong.
function readAddress() {
  const unread = [];
  for (const [key, text] of new URLSearchParams(location.hash.slice(1))) {
    if (!readEntry(key, text)) unread.push(`${key}=${text}`);
  }
  byId("unread").textContent = `This report has nothing for a part of its address, and ignores it: ${unread.join(", ")}`;
  byId("unread").hidden = unread.length === 0;
}

// Applies one entry of the address to the view. Returns whether that was possible.
function readEntry(key, text) {
  if (key === "colour") {
    const field = named(data.fields, text);
    view.field = field ?? view.field;
    return field !== undefined;
  }
  if (key === "x" || key === "y") {
    const axis = named(sweptAxes, text);
    if (axis) putAxis(key, axis);
    return view[key].name === text;
  }
  if (key === "held") {
    view.isHeld = text === "true";
    return true;
  }
  if (key.startsWith("at.")) {
    const axis = named(axes, key.slice("at.".length));
    const index = axis ? indexOfValue(axis, text) : -1;
    if (index >= 0) axis.index = index;
    return index >= 0;
  }
  return byId(key === "section" ? text : key) !== null;
}

// The index of an axis's value, or -1. It may be written as in a spec or as on the page, and a number in any way.
function indexOfValue(axis, text) {
  const number = text.trim() === "" ? NaN : Number(text);
  const isNumber = (value) => Math.abs(Number(value) - number) <= 1e-12 * Math.abs(number);
  const index = axis.values.findIndex((value) => value === text || (Number.isFinite(number) && isNumber(value)));
  return index >= 0 ? index : axis.texts.indexOf(text);
}
