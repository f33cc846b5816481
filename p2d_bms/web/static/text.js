// Numbers as text, and elements that hold text. Nothing on the page is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);
export const isNumber = Number.isFinite;

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Writing the same text again would drop the reader's selection, and make a screen reader repeat an alert.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Rebuilds an element's children only when the items that they show have changed.
export function setItems(target, items, make) {
  const key = JSON.stringify(items);
  if (target.shownItems === key) return;
  target.shownItems = key;
  target.replaceChildren(...items.flatMap(make));
}

export function fixed(value, decimals, unit = "") {
  if (!isNumber(value)) return "–";
  if (Math.abs(value) >= 1e7) return `${value.toExponential(1)} ${unit}`.trim();
  const digits = Math.abs(value).toFixed(decimals);
  return `${value < 0 && Number(digits) ? "−" : ""}${digits}\u00a0${unit}`.trim();
}

// The value times a factor, or null where there is none. JavaScript would take a missing value for zero.
export const scaled = (value, factor) => (isNumber(value) ? value * factor : null);
export const percent = (fraction, decimals = 1) => fixed(scaled(fraction, 100), decimals, "%");
export const volts = (value) => fixed(value, Math.abs(value) < 10 ? 3 : Math.abs(value) < 100 ? 2 : 1, "V");

// About three significant digits, with the prefix kilo from 1000 on and milli below 0.1.
export function amount(value, unit) {
  const size = Math.abs(value);
  if (size >= 1000 && unit.startsWith("W")) return amount(value / 1000, `k${unit}`);
  if (size >= 5e-5 && size < 0.1 && !/^[mk]/.test(unit)) return fixed(value * 1000, size < 0.01 ? 1 : 0, `m${unit}`);
  return fixed(value, size < 10 ? 2 : size < 100 ? 1 : 0, unit);
}

export function duration(seconds) {
  if (seconds < 120) return fixed(seconds, 0, "s");
  if (seconds < 7200) return fixed(seconds / 60, 0, "min");
  return seconds < 172800 ? fixed(seconds / 3600, seconds % 3600 ? 1 : 0, "h") : fixed(seconds / 86400, 1, "days");
}
