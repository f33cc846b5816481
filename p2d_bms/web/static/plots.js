// The plots of the history and of the inside of the cell. Plotly reads markup, so it is given no text from the daemon.

import { byId, element, isNumber, scaled, setItems } from "./text.js";

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const times = (values, factor) => values.map((value) => scaled(value, factor));
const middles = (edges) => edges.slice(1).map((edge, k) => (edge + edges[k]) / 2);
const line = (name, x, y, shade, dash = "solid") => ({ name, x, y, shade, dash });

// One plot in a card. Its legend is ours, since Plotly's would take much of a small plot's room.
class Plot {
  constructor(parent, title) {
    this.caption = element("figcaption");
    this.area = element("div", { className: "plot" });
    this.title = title;
    byId(parent).append(element("figure", { className: "card" }, this.caption, this.area));
  }

  // `band` holds the first line's standard deviations. The y axis spans at least `leastRange`, to keep noise small.
  draw(lines, { xaxis, yRange, leastRange = 0, band, bandLimits, shapes = [], digits = ".4~g" }) {
    lines = lines.filter(({ y }) => y.some(isNumber));
    const keys = lines.length > 1 ? lines.map(({ name, shade, dash }) => [name, shade, dash]) : [];
    setItems(this.caption, [[this.title], ...keys], ([name, shade, dash]) => {
      if (!shade) return element("b", {}, name);
      const key = element("span", { className: "key muted" }, name);
      key.style.setProperty("--line", `2px ${dash === "solid" ? "solid" : "dotted"} var(--${shade})`);
      return key;
    });
    const traces = lines.map(({ name, x, y, shade, dash }) => {
      // A measurement lies under its estimate, and would be hidden by it if it were not wider.
      const width = shade === "measured" && lines.length === 2 ? 2.6 : 1.4;
      return { name, x, y, hovertemplate: `%{y:${digits}}`, line: { color: colour(shade), width, dash }, ...marks(y) };
    });
    if (band && lines.length) traces.unshift(bandAbout(lines[0], band, bandLimits));
    const axis = { gridcolor: colour("grid"), zerolinecolor: colour("grid"), fixedrange: true };
    const layout = {
      margin: { l: 44, r: 8, t: 8, b: 36, pad: 3 },
      font: { size: 11, color: colour("muted"), family: "system-ui, sans-serif" },
      paper_bgcolor: colour("card"),
      plot_bgcolor: colour("card"),
      showlegend: false,
      hovermode: "x unified",
      dragmode: false,
      xaxis: { ...axis, ...xaxis, hoverformat: ".3~g", title: { text: xaxis.title, standoff: 4, font: { size: 11 } } },
      yaxis: { ...axis, automargin: true, exponentformat: "none", range: yRange ?? rangeOf(traces, leastRange) },
      shapes,
    };
    Plotly.react(this.area, traces, layout, { displayModeBar: false, responsive: true });
  }
}

// A reading between two missing ones has no line to it, so it needs a marker.
function marks(y) {
  // The history has two points for each of its buckets.
  const isAlone = (k) => y.length > 2 && isNumber(y[k]) && !(isNumber(y[k - 2]) || isNumber(y[k + 2]));
  const size = y.map((_, k) => (isAlone(k) ? 4 : 0));
  return size.some(Boolean) ? { mode: "lines+markers", marker: { size, line: { width: 0 } } } : { mode: "lines" };
}

// One closed outline for each stretch between breaks in the line. It reaches beyond the limits only with the line.
function bandAbout({ x, y, shade }, std, [least, most] = [-Infinity, Infinity]) {
  const outline = [];
  let stretch = [];
  for (let k = 0; k <= y.length; k++) {
    if (isNumber(y[k]) && isNumber(std[k])) {
      stretch.push(k);
      continue;
    }
    outline.push(...stretch.map((at) => [x[at], Math.min(y[at] + 2 * std[at], Math.max(most, y[at]))]));
    outline.push(...stretch.reverse().map((at) => [x[at], Math.max(y[at] - 2 * std[at], Math.min(least, y[at]))]));
    outline.push([null, null]);
    stretch = [];
  }
  const [xs, ys] = [0, 1].map((side) => outline.map((point) => point[side]));
  return { x: xs, y: ys, mode: "none", fill: "toself", fillcolor: colour(shade), opacity: 0.2, hoverinfo: "skip" };
}

function rangeOf(traces, least) {
  const values = traces.flatMap(({ y }) => y.filter(isNumber));
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const half = 0.55 * Math.max(high - low, least, 1e-6);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

const soc = new Plot("history", "State of charge, %");
const voltage = new Plot("history", "Voltage, V");
const current = new Plot("history", "Current, A");
const anode = new Plot("history", "Anode potential, mV");
const error = new Plot("history", "Predicted less measured voltage, mV");
const temperature = new Plot("history", "Temperature, °C");

export function showHistory(history, spanS) {
  const [unitS, unit] = history.time_s[0] < -7200 ? [3600, "hours"] : [60, "minutes"];
  const x = times(history.time_s, 1 / unitS);
  const range = [Math.max(Math.min(x[0] ?? 0, -60 / unitS), -spanS / unitS), 0];
  const xaxis = { title: `${unit} from the latest sample`, range };
  const of = (name, key, shade, factor = 1, dash) => line(name, x, times(history[key], factor), shade, dash);

  const socStd = times(history.soc_std, 100);
  soc.draw([of("SOC", "soc", "model", 100)], { xaxis, leastRange: 2, band: socStd, bandLimits: [0, 100] });
  const voltages = [of("measured", "measured_voltage_v", "measured"), of("predicted", "voltage_v", "model")];
  voltage.draw(voltages, { xaxis, leastRange: 0.02, digits: ".5~g" });
  const charge = of("charge limit", "charge_limit_a", "limit", 1, "dot");
  const discharge = of("discharge limit", "discharge_limit_a", "positive", -1, "dot");
  current.draw([of("measured", "current_a", "measured"), charge, discharge], { xaxis });
  const band = times(history.anode_potential_std_v, 1e3);
  const onset = line("plating begins", range, [0, 0], "bad", "dot");
  anode.draw([of("estimated", "anode_potential_v", "model", 1e3), onset], { xaxis, leastRange: 20, band });
  error.draw([of("error", "voltage_error_v", "model", 1e3)], { xaxis, leastRange: 10, digits: ".1f" });
  const sensor = of("measured", "measured_temperature_c", "measured");
  temperature.draw([sensor, of("estimated", "temperature_c", "model")], { xaxis, leastRange: 2 });
}

const salt = new Plot("inside", "Salt in the electrolyte, mol/m³");
const surfaces = new Plot("inside", "Surface stoichiometry");
const shells = new Plot("inside", "Stoichiometry in a particle");

export function showInside(inside) {
  const edges = times(inside.edges_m, 1e6);
  const x = middles(edges);
  const [negatives, positives] = [inside.negative_surface.length, inside.positive_surface.length];
  const xaxis = { title: "µm from the negative collector; the separator is shaded", range: [0, edges.at(-1)] };
  const separator = { x0: edges[negatives], x1: edges.at(-1 - positives), yref: "paper", y0: 0, y1: 1 };
  const shapes = [{ type: "rect", layer: "below", fillcolor: colour("grid"), line: { width: 0 }, ...separator }];
  const both = (xs, key) => [
    line("negative", xs[0], inside[`negative_${key}`], "model"),
    line("positive", xs[1], inside[`positive_${key}`], "positive"),
  ];

  // An axis that starts at zero and rarely changes lets the eye see the profile move.
  const most = Math.ceil((1.05 * Math.max(...inside.electrolyte_mol_m3)) / 1000) * 1000;
  salt.draw([line("salt", x, inside.electrolyte_mol_m3, "model")], { xaxis, shapes, yRange: [0, most] });
  surfaces.draw(both([x.slice(0, negatives), x.slice(-positives)], "surface"), { xaxis, shapes, yRange: [0, 1] });
  const radii = middles(inside.shell_edges);
  const radius = { title: "radius, from the centre to the surface", range: [0, 1] };
  shells.draw(both([radii, radii], "shells"), { xaxis: radius, yRange: [0, 1] });
}
