// The plume for one place, and scores by lead.
import { dateText, degrees } from "./support.js";

const drawn = new WeakMap();

function draw(container, options, data) {
  drawn.get(container)?.destroy();
  const shared = { width: container.clientWidth, height: 230, scales: { x: { time: false } }, cursor: { show: false } };
  drawn.set(container, new uPlot({ ...shared, legend: { live: false }, ...options }, data, container));
}

const axes = (across, up) => [{ label: across, incrs: [1, 2, 5, 7, 10], labelSize: 18, size: 30 }, { label: up, labelSize: 18, size: 48 }];
const line = (label, stroke, more = {}) => ({ label, stroke, width: 2, points: { show: false }, ...more });

export function drawPlume(container, { days, dates }, plume, name, units) {
  const quantile = (level) => plume.plume.map((row) => row[plume.quantile_levels.indexOf(level)]);
  const isKnown = (values) => values.some((value) => value !== null);
  const band = (label, fill, className) => line(label, fill, { width: 0.1, class: className });
  const [outer, inner] = ["rgba(213,94,0,0.18)", "rgba(213,94,0,0.35)"];
  const series = [
    [band("all members", outer, "listed"), quantile(1)],
    [band("lowest", outer, "unlisted"), quantile(0)],
    [band("middle half", inner, "listed"), quantile(0.75)],
    [band("lower quartile", inner, "unlisted"), quantile(0.25)],
    [line("median", "#d55e00", { points: { show: true } }), quantile(0.5)],
    [line("normal", "#666", { dash: [2, 4] }), plume.normal],
    [line("threshold", "#0072b2", { dash: [8, 5] }), plume.threshold],
    [line("truth", "#000", { points: { show: true } }), plume.truth],
  ].filter(([, values], at) => at < 5 || isKnown(values));
  const [across, up] = axes(dates[0] ? "local date" : "day", `${name} (°${units})`);
  if (dates[0]) across.values = (_, ticks) => ticks.map((day) => (dates[day - 1] ? dateText(dates[day - 1]) : ""));
  const options = {
    series: [{}, ...series.map(([style]) => style)],
    bands: [{ series: [1, 2], fill: outer }, { series: [3, 4], fill: inner }],
    axes: [across, up],
    legend: { live: false, markers: { fill: (plot, at) => plot.series[at].stroke(), width: 0 } },
  };
  draw(container, options, [days, ...series.map(([, values]) => values.map((value) => degrees(value, units)))]);
}

const SYSTEMS = [
  ["ensemble", "#d55e00", []],
  ["persistence", "#0072b2", [8, 5]],
  ["climatology", "#666", [2, 4]],
  ["climatology_probabilistic", "#009e73", [2, 4]],
];

export function drawScores(container, rows, title, units) {
  const leads = [...new Set(rows.map((row) => row.lead_hours))].sort((a, b) => a - b);
  const valueAt = (system, lead) => rows.find((row) => row.system === system && row.lead_hours === lead)?.value ?? null;
  const factor = units === "F" ? 1.8 : 1;
  const options = {
    series: [{}, ...SYSTEMS.map(([system, colour, dash]) => line(system.replace("_", " "), colour, { dash }))],
    axes: axes("lead (days)", `${title} (°${units})`),
  };
  const curves = SYSTEMS.map(([system]) => leads.map((lead) => valueAt(system, lead) && factor * valueAt(system, lead)));
  draw(container, options, [leads.map((lead) => lead / 24), ...curves]);
}
