// What stands beside the map: the chosen place, the regions and the verification.
import { drawPlume, drawScores } from "./charts.js";
import { byId, element, fillTable, inUnits, shown } from "./support.js";

const NAMES = { t2m: "temperature", heat_index: "heat index" };
const daysOf = (forecast) => Array.from({ length: forecast.days }, (_, at) => at + 1);
const shortTitle = (layer, units) => inUnits(layer.title, units).replace(/^Chance (that the day's (highest )?|of an? )/, "");

export function skillSentence(skill, day) {
  if (skill.verdict === "not verified") return `Skill at day ${day} is not verified: too few past cases.`;
  const figure = `Brier skill ${skill.value.toFixed(2)}, interval ${skill.ci_low.toFixed(2)} to ${skill.ci_high.toFixed(2)}`;
  const verdict = skill.verdict === "skilful" ? "Past forecasts beat climatology" : "No proven skill over climatology";
  return `${verdict} at day ${day} for ${skill.product.replaceAll("_", " ")} (${figure}).`;
}

export function showPoint(point, forecast, layer, { day, units }) {
  byId("point").hidden = !point;
  if (!point) {
    byId("point-title").textContent = "Click the map, or type a place";
    return;
  }
  const text = (value, kind) => shown(value, kind, units, forecast.level_names);
  const side = (value, names) => `${Math.abs(value).toFixed(1)}° ${names[Number(value < 0)]}`;
  byId("point-title").textContent = `The cell at ${side(point.latitude, "NS")}, ${side(point.longitude, "EW")}`;
  const own = point.products[layer.name];
  byId("point-value").replaceChildren(
    `${inUnits(layer.title, units)}${layer.by_day ? `, day ${day}` : ""}: `,
    element("strong", text(layer.by_day ? own[day - 1] : own, layer.kind)),
  );
  const variable = layer.name.startsWith("heat_index") ? "heat_index" : "t2m";
  const plume = point.plumes[variable];
  drawPlume(byId("plume"), point.days, plume, NAMES[variable], units);
  const temperatures = (name, title, values) => ({ name, title, cells: values.map((value) => text(value, "temperature").replace(/ °.$/, "")) });
  const chances = forecast.layers.filter((other) => other.kind === "probability" && other.by_day);
  fillTable(byId("point-table"), point.days, [
    { name: "warning_level", title: "Warning level", cells: point.products.warning_level.map((level) => String(level ?? "–")) },
    temperatures("median", `Median ${NAMES[variable]} (°${units})`, point.products[`${variable}_median`]),
    temperatures("worst_case", "Worst case", point.products[`${variable}_worst_case`]),
    temperatures("threshold", "Threshold", plume.threshold),
    temperatures("truth", "Truth", plume.truth),
    ...chances.map((other) => ({
      name: other.name,
      title: shortTitle(other, units),
      cells: point.products[other.name].map((value) => text(value, "probability")),
    })),
  ], day);
  byId("worst").textContent = `${plume.threshold_title} is the threshold. The worst case on day ${day} is member ${plume.worst_member[day - 1]}.`;
}

export function showRegions(regions, forecast, day) {
  if (!regions.length) return byId("regions").replaceChildren();
  const [scroll, table] = [element("div", "", "scroll"), element("table")];
  const rows = regions.filter((own) => own.days.length).map((own) => ({
    name: own.region,
    title: own.region,
    cells: own.days.map((each) => each.level_name),
  }));
  fillTable(table, daysOf(forecast), rows, day);
  scroll.append(table);
  const events = regions.flatMap((own) => own.long_lasting).map((own) => {
    const chances = ["ensemble", "classifier", "climatology"].map((system) => `${system} ${shown(own[system], "probability")}`);
    return element("p", `${own.duration_days}-day heatwave in ${own.region}: ${chances.join(", ")}. ${own.note}`, "hint");
  });
  return byId("regions").replaceChildren(element("h2", "Warnings by region"), ...(rows.length ? [scroll] : []), ...events);
}

export function showVerification(forecast, scores, units) {
  const rows = forecast.layers.filter((layer) => layer.kind === "probability" && layer.by_day).map((layer) => {
    const skill = forecast.skill[layer.name];
    const cells = daysOf(forecast).map((_, at) => ({
      text: skill?.value[at]?.toFixed(2) ?? "not verified",
      className: skill?.verdict[at] === "skilful" ? "strong" : "",
    }));
    return { name: layer.name, title: inUnits(layer.title, units), cells };
  });
  fillTable(byId("skill-table"), daysOf(forecast), rows);
  byId("scores-hint").textContent = scores.length
    ? "Errors of 2 m temperature over the whole domain. Lower is better, and the ensemble has skill while it lies below the others."
    : "The truth for this forecast has not arrived yet.";
  const charts = scores.length ? [["rmse", "RMSE"], ["crps", "CRPS"]] : [];
  byId("score-charts").replaceChildren(...charts.map(() => element("div")));
  charts.forEach(([metric, title], at) => {
    drawScores(byId("score-charts").children[at], scores.filter((row) => row.metric === metric), title, units);
  });
}
