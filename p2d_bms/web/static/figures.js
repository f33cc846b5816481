// The latest estimate in figures: the tiles, the flags and the table of health.

import terms from "./terms.js";
import { amount, byId, duration, element, fixed, isNumber, percent, scaled, setItems, setText, volts } from "./text.js";

const BOUNDS = {
  voltage: "the voltage",
  temperature: "the temperature",
  plating: "plating",
  particle: "the particles",
  electrolyte: "the electrolyte",
  solver: "the solver",
  rated_current: "the rating",
  fallback: "the fallback",
};

export const isDistrusted = (flags) => flags.some((flag) => terms.distrust.includes(flag));
const deviation = (std) => (isNumber(std) ? `± ${percent(std)} (1 σ)` : "");
const measured = (value, spell) => (isNumber(value) ? `measured ${spell(value)}` : "not measured");
const celsius = (value) => fixed(value, 1, "°C");

const hottest = (e) => (isNumber(e.temperature_max_c) ? `hottest ${celsius(e.temperature_max_c)}` : "");

function limit(e, way) {
  const amperes = e[`${way}_limit_a`];
  const bound = e[`${way}_limit_by`];
  if (!isNumber(amperes)) return { value: "–", details: ["current_a" in e ? "limits are off" : ""] };
  const details = [amount(e[`${way}_limit_w`], "W"), `set by ${BOUNDS[bound] ?? bound}`];
  return { value: amount(amperes, "A"), details, isBad: bound === "fallback" };
}

function socOfTheCells(e) {
  if (isNumber(e.cell_soc_min)) return `cells ${fixed(100 * e.cell_soc_min, 1)} to ${percent(e.cell_soc_max)}`;
  return isNumber(e.imbalance) ? `imbalance ${percent(e.imbalance)}` : "";
}

function timeLeft(e) {
  if (isNumber(e.time_to_empty_s)) return `empty in ${duration(e.time_to_empty_s)}`;
  return isNumber(e.time_to_full_s) ? `full in ${duration(e.time_to_full_s)}` : "";
}

const TILES = {
  "State of charge": (e) => ({
    value: percent(e.soc),
    details: [deviation(e.soc_std), isDistrusted(e.flags) ? "not to be trusted" : socOfTheCells(e)],
    isBad: isDistrusted(e.flags),
  }),
  "Predicted voltage": (e) => ({ value: volts(e.voltage_v), details: [measured(e.measured_voltage_v, volts)] }),
  Current: (e) => ({
    value: amount(e.current_a, "A"),
    details: [e.current_a > 0 ? "charging" : e.current_a < 0 ? "discharging" : ""],
  }),
  Temperature: (e) => ({
    value: celsius(e.temperature_c),
    details: [measured(e.measured_temperature_c, celsius), hottest(e)],
  }),
  "Discharge limit": (e) => limit(e, "discharge"),
  "Charge limit": (e) => limit(e, "charge"),
  "Energy left": (e) => ({
    value: amount(e.energy_wh, "Wh"),
    details: ["at the recent load", isDistrusted(e.flags) ? "not to be trusted" : timeLeft(e)],
    isBad: isDistrusted(e.flags),
  }),
  "State of health": (e) => ({ value: percent(e.soh), details: [deviation(e.soh_std), amount(e.capacity_ah, "Ah")] }),
};

const tiles = Object.entries(TILES).map(([name, describe]) => {
  const value = element("div", { className: "value" });
  const detail = element("div", { className: "detail" });
  const card = element("div", { className: "card" }, element("h2", {}, name), value, detail);
  byId("tiles").append(card);
  return { card, value, detail, describe };
});

function health(e) {
  const uncertain = (key) => `${fixed(scaled(e[key], 100), 1)} ± ${percent(e[`${key}_std`])}`;
  return [
    ["State of health", uncertain("soh")],
    ["Lithium lost", uncertain("lithium_loss")],
    ["Negative electrode lost", uncertain("negative_loss")],
    ["Positive electrode lost", uncertain("positive_loss")],
    ["Resistance growth", percent(e.resistance_growth)],
    ["Equivalent full cycles", fixed(e.cycles, 1)],
    ["Current sensor's offset", amount(e.current_offset_a, "A")],
    ["Heat transfer", fixed(e.heat_transfer_w_m2k, 1, "W/(m² K)")],
  ];
}

export function showFigures(estimate) {
  for (const { card, value, detail, describe } of tiles) {
    const shown = describe(estimate);
    setText(value, shown.value);
    setText(detail, shown.details.filter(Boolean).join("\n"));
    card.classList.toggle("bad", Boolean(shown.isBad));
  }
  const outliers = estimate.outlier_cells?.length ? ` It is cell ${estimate.outlier_cells.join(" and cell ")}.` : "";
  const flags = estimate.flags.map((flag) => [flag, flag === "cell_outlier" ? outliers : ""]);
  setItems(byId("flags"), flags, ([flag, which]) => {
    const className = isDistrusted([flag]) ? "bad" : "warn";
    return element("li", { className }, element("b", {}, flag), ` ${terms.meanings[flag] ?? ""}${which}`);
  });
  setItems(byId("health"), health(estimate), ([name, text]) => [element("dt", {}, name), element("dd", {}, text)]);
}
