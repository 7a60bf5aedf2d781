// What stands beside the map: the chosen place, the regions and the verification.
import { drawPlume, drawScores } from "./charts.js";
import { cityButton } from "./search.js";
import { byId, dateText, element, fillTable, inUnits, shown } from "./support.js";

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
  const cell = `${side(point.latitude, "NS")}, ${side(point.longitude, "EW")}`;
  byId("point-title").textContent = point.city ? `${point.city.name}, ${point.city.country} (the cell at ${cell})` : `The cell at ${cell}`;
  const when = point.dates[day - 1] ? dateText(point.dates[day - 1], true) : `day ${day}`;
  const own = point.products[layer.name];
  byId("point-value").replaceChildren(
    `${inUnits(layer.title, units)}${layer.by_day ? `, ${when}` : ""}: `,
    element("strong", text(layer.by_day ? own[day - 1] : own, layer.kind)),
  );
  const variable = layer.name.startsWith("heat_index") ? "heat_index" : "t2m";
  const plume = point.plumes[variable];
  drawPlume(byId("plume"), point, plume, NAMES[variable], units);
  const temperatures = (name, title, values) => ({ name, title, cells: values.map((value) => text(value, "temperature").replace(/ °.$/, "")) });
  const hasThreshold = plume.threshold.some((value) => value !== null);
  const chances = forecast.layers.filter((other) => other.kind === "probability" && other.by_day);
  fillTable(byId("point-table"), point.days, [
    { name: "warning_level", title: "Warning level", cells: point.products.warning_level.map((level) => String(level ?? "–")) },
    temperatures("median", `Median ${NAMES[variable]} (°${units})`, point.products[`${variable}_median`]),
    temperatures("worst_case", "Worst case", point.products[`${variable}_worst_case`]),
    ...(hasThreshold ? [temperatures("threshold", "Threshold", plume.threshold)] : []),
    temperatures("truth", "Truth", plume.truth),
    ...chances.map((other) => ({
      name: other.name,
      title: shortTitle(other, units),
      cells: point.products[other.name].map((value) => text(value, "probability")),
    })),
  ], day, point.dates);
  const member = plume.worst_member[day - 1];
  byId("worst").textContent = [
    hasThreshold ? `${plume.threshold_title} is the threshold.` : "",
    member === null ? "The forecast does not cover this afternoon here." : `The worst case on day ${day} is member ${member}.`,
  ].join(" ").trim();
}

const people = (count) => (count >= 1e6 ? `${(count / 1e6).toFixed(1)} million` : `${Math.round(count / 1e3)},000`);

export function showCities(found, units, onPick) {
  const heading = element("h2", "Where the most people face heat");
  if (!found.cities.length) return byId("cities").replaceChildren(heading, element("p", "No large city is under a warning on this day.", "hint"));
  const [scroll, table, head] = [element("div", "", "scroll"), element("table"), element("tr")];
  head.append(...["City", "People", "Warning", "Likely high"].map((title) => element("th", title)));
  table.append(head, ...found.cities.map((city) => {
    const [row, name] = [element("tr"), Object.assign(element("th"), { scope: "row" })];
    name.append(cityButton(city.city, city, onPick));
    const cells = [people(city.population), city.level_name, shown(city.t2m_median, "temperature", units)];
    row.append(name, ...cells.map((text) => element("td", text)));
    return row;
  }));
  scroll.append(table);
  const total = `${people(found.people)} people live in the ${found.warned_cities} large cities that are under a warning.`;
  return byId("cities").replaceChildren(heading, element("p", total, "hint"), scroll);
}

export function showRegions(regions, forecast, { start, day }) {
  if (!regions.length) return byId("regions").replaceChildren();
  const [scroll, table] = [element("div", "", "scroll"), element("table")];
  const rows = regions.filter((own) => own.days.length).map((own) => ({
    name: own.region,
    title: own.region,
    cells: own.days.map((each) => each.level_name),
  }));
  fillTable(table, daysOf(forecast), rows, day, forecast.dates[start]);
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
