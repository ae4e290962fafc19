// Numbers and names as text. Nothing that comes from a run is ever parsed as HTML.

const UNITS = [["h", 3600, 7200], ["min", 60, 300], ["s", 1, 1], ["ms", 1e-3, 0]];

export function number(value, digits = 5) {
  if (value === null) return "–";
  const size = Math.abs(value);
  if (size >= 1e9 || (size > 0 && size < 1e-4)) return value.toExponential(digits - 2);
  return String(size >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits)));
}

/** The name and the length in seconds of the unit that suits this many seconds. */
export function timeUnit(seconds) {
  return UNITS.find(([, , least]) => Math.abs(seconds) >= least);
}

export function duration(seconds, digits = 3) {
  if (!seconds) return seconds === null ? "–" : "0 s";
  const [name, length] = timeUnit(seconds);
  return `${number(seconds / length, digits)} ${name}`;
}

export function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

/** Leaves unchanged children alone, so that they keep the focus and are not read out again. */
export function fill(parent, children) {
  const same = (child, place) => child.isEqualNode(parent.children[place]);
  if (children.length !== parent.children.length || !children.every(same)) {
    parent.replaceChildren(...children);
  }
}

export function fillList(list, texts) {
  fill(list, texts.map((text) => element("li", text)));
}

export function fromTemplate(id) {
  return document.getElementById(id).content.firstElementChild.cloneNode(true);
}
