// Colour classes. ColorBrewer's YlOrRd and RdYlBu schemes stay ordered under every kind of colour blindness.
import { kelvin } from "./support.js";

const HEAT = ["#ffffff", "#ffffb2", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026", "#67001f"];
const BOTH_WAYS = ["#313695", "#4575b4", "#91bfdb", "#e0f3f8", "#ffffbf", "#fee090", "#fc8d59", "#d73027", "#a50026"];

// A scale's `edges` are in the layer's own units. The server says how many each cell reaches, which picks its colour.
function classes(edges, colours, text, stored = (edge) => edge) {
  return {
    entries: colours.map((colour, at) => [colour, at ? `≥${text(edges[at - 1])}` : `<${text(edges[0])}`]),
    edges: edges.map(stored),
  };
}

export function scaleFor(layer, units, forecast) {
  const needsHeatwave = /^heatwave_(onset|length|peak)$/.test(layer.name);
  const needsYears = /^record_for_|_return_/.test(layer.name);
  const missing = needsHeatwave ? "no heatwave, or no forecast" : needsYears ? "too few years, or no forecast" : "no forecast";
  return { ...coloursFor(layer, units, forecast), missing: forecast.has_area ? `outside the area, or ${missing}` : missing };
}

function coloursFor(layer, units, forecast) {
  if (layer.kind === "level") {
    const last = forecast.level_names.length - 1;
    const colour = (level) => HEAT[level && Math.round(2 + (4 * (level - 1)) / Math.max(1, last - 1))];
    const entries = forecast.level_names.map((name, level) => [colour(level), name]);
    return { entries, edges: [1, 2, 3, 4, 5, 6, 7, 8, 9] };
  }
  if (layer.kind === "probability" || layer.kind === "share") {
    return classes([0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9], HEAT, (edge) => `${Math.round(100 * edge)}%`);
  }
  if (layer.kind === "temperature") {
    const edges = units === "F" ? [0, 32, 50, 68, 77, 86, 95, 104] : [-20, 0, 10, 20, 25, 30, 35, 40];
    return classes(edges, BOTH_WAYS, (edge) => `${edge}°${units}`, (edge) => kelvin(edge, units));
  }
  if (layer.kind === "index") return classes([-0.8, -0.6, -0.4, -0.2, 0.2, 0.4, 0.6, 0.8], BOTH_WAYS, String);
  if (layer.kind === "years") return classes([2, 5, 10, 20, 50, 100, 500], HEAT, (edge) => `${edge} years`);
  if (layer.kind === "degree_days") return classes([0.1, 2, 4, 6, 9, 12, 15], HEAT, (edge) => `${edge} K`);
  if (layer.kind === "factor") return classes([0.1, 1, 2, 5, 10, 20, 40], HEAT, (edge) => `${edge} K²`);
  const step = Math.ceil(forecast.days / 7);
  const edges = [1, 2, 3, 4, 5, 6].map((count) => 1 + count * step);
  return classes(edges, HEAT.slice(1), (edge) => `${edge} days`);
}
