// A string's cells, each as a small tile that is tinted by how far it lies from the median cell.

import { amount, byId, element, fixed, isNumber, percent, scaled, setItems, setText, volts } from "./text.js";

// `fullTint` is the least difference from the median that gets the whole tint, so that a balanced string looks even.
const METRICS = {
  SOC: { of: (cells) => cells.soc, factor: 100, decimals: 1, unit: "%", fullTint: 3 },
  "Measured voltage": { of: (_, sample) => sample?.cell_voltages_v, factor: 1, decimals: 3, unit: "V", fullTint: 0.03 },
  "Predicted voltage": { of: (cells) => cells.voltage_v, factor: 1, decimals: 3, unit: "V", fullTint: 0.03 },
  Temperature: { of: (cells) => cells.temperature_c, factor: 1, decimals: 1, unit: "°C", fullTint: 3 },
  SOH: { of: (cells) => cells.soh, factor: 100, decimals: 1, unit: "%", fullTint: 5 },
  "Anode potential": { of: (cells) => cells.anode_potential_v, factor: 1e3, decimals: 0, unit: "mV", fullTint: 20 },
  "Charge limit": { of: (cells) => cells.charge_limit_a, factor: 1, decimals: 1, unit: "A", fullTint: 1 },
  "Discharge limit": { of: (cells) => cells.discharge_limit_a, factor: 1, decimals: 1, unit: "A", fullTint: 1 },
};
byId("metric").append(...Object.keys(METRICS).map((name) => element("option", {}, name)));

function describe(estimate, cell) {
  const of = (key) => estimate.cells[key]?.[cell];
  const facts = [
    `SOC ${fixed(100 * of("soc"), 1)} ± ${percent(of("soc_std"))}`,
    volts(of("voltage_v")),
    fixed(of("temperature_c"), 1, "°C"),
    `SOH ${fixed(100 * of("soh"), 1)} ± ${percent(of("soh_std"))}`,
    `leak ${amount(of("leak_a"), "A")}`,
    `excess resistance ${percent(of("excess_resistance"))}`,
    ...(of("flags") ?? []),
  ];
  return `Cell ${cell}: ${facts.join(", ")}.`;
}

// `chosen` is the cell whose inside is shown. A click on a tile calls `choose` with its number.
export function showCells(estimate, sample, chosen, choose) {
  const { cells, weakest_cell: weakest, hottest_cell: hottest } = estimate;
  const metric = METRICS[byId("metric").value];
  const values = cells.soc.map((_, cell) => scaled(metric.of(cells, sample)?.[cell], metric.factor));
  const sorted = values.filter(isNumber).sort((a, b) => a - b);
  const median = sorted[sorted.length >> 1];
  const reach = Math.max(metric.fullTint, median - sorted[0], sorted.at(-1) - median);

  setItems(byId("cells"), [...values.keys()], (cell) => {
    return element("button", { onclick: () => choose(cell) }, element("small"), element("span"));
  });
  values.forEach((value, cell) => {
    const tile = byId("cells").children[cell];
    const isFlagged = cells.flags[cell].length > 0 || (estimate.outlier_cells ?? []).includes(cell);
    const marks = [cell === weakest && "W", cell === hottest && "H", isFlagged && "!"];
    setText(tile.firstChild, [String(cell), ...marks.filter(Boolean)].join(" "));
    setText(tile.lastChild, fixed(value, metric.decimals));
    tile.style.setProperty("--tint", value < median ? "var(--model)" : "var(--measured)");
    tile.style.setProperty("--share", `${isNumber(value) ? (60 * Math.abs(value - median)) / reach : 0}%`);
    tile.classList.toggle("flagged", isFlagged);
    tile.setAttribute("aria-pressed", cell === chosen);
  });

  const ends = `${fixed(sorted[0], metric.decimals)} to ${fixed(sorted.at(-1), metric.decimals, metric.unit)}`;
  const tints = `From ${ends}. Blue is below the median, and orange above it.`;
  setText(byId("spread"), sorted.length ? tints : "There are no such values.");
  const legend = "Cells count from 0. W marks the weakest, H the hottest, and ! a flag. Choose a cell to look inside it.";
  setText(byId("chosen"), `${describe(estimate, chosen)}\n${legend}`);
}
