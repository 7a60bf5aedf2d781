// What stands beside the map: the chosen place, the regions and the verification.
import { drawPlume, drawScores } from "./charts.js";
import { cityButton } from "./search.js";
import { byId, dateText, element, fillTable, inUnits, shown } from "./support.js";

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
  const values = point.products[layer.name];
  const ends = ["low", "high"].map((end) => text(point.products[`${layer.name}_${end}`]?.[day - 1], "years"));
  byId("point-value").replaceChildren(
    `${inUnits(layer.title, units)}${layer.by_day ? `, ${when}` : ""}: `,
    element("strong", text(layer.by_day ? values[day - 1] : values, layer.kind)),
    layer.kind === "years" && values[day - 1] !== null ? ` (90% interval: ${ends.join(" to ")})` : "",
  );
  const variable = forecast.variables.find((name) => layer.name.startsWith(`${name}_`)) ?? "t2m";
  const plume = point.plumes[variable];
  drawPlume(byId("plume"), point, plume, forecast.variable_titles[variable], units);
  const temperatures = (name, title, values) => ({ name, title, cells: values.map((value) => text(value, "temperature").replace(/ °.$/, "")) });
  const hasThreshold = plume.threshold.some((value) => value !== null);
  const chances = forecast.layers.filter((other) => other.kind === "probability" && other.by_day);
  fillTable(byId("point-table"), point.days, [
    { name: "warning_level", title: "Warning level", cells: point.products.warning_level.map((level) => String(level ?? "?")) },
    temperatures("median", `Median ${forecast.variable_titles[variable]} (°${units})`, point.products[`${variable}_median`]),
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
    member === null ? "The forecast has no value for this afternoon here." : `The worst case on day ${day} is member ${member}.`,
  ].join(" ").trim();
}

const people = (count) => (count >= 1e6 ? `${(count / 1e6).toFixed(1)} million` : `${Math.round(count / 1e3)},000`);

export function showCities(exposed, units, onPick) {
  const heading = element("h2", "Where the most people face heat");
  const unknown = exposed.unknown_cities ? `The level is not known in ${exposed.unknown_cities} large cities, with ${people(exposed.unknown_people)} people.` : "";
  if (!exposed.cities.length) {
    const none = exposed.people === null ? "The forecast has a level for no large city on this day." : `No ${unknown ? "other " : ""}large city is under a warning on this day.`;
    return byId("cities").replaceChildren(heading, element("p", `${unknown} ${none}`.trim(), "hint"));
  }
  const [scroll, table, head] = [element("div", "", "scroll"), element("table"), element("tr")];
  head.append(...["City", "People", "Warning", "Likely high"].map((title) => element("th", title)));
  table.append(head, ...exposed.cities.map((city) => {
    const [row, name] = [element("tr"), Object.assign(element("th"), { scope: "row" })];
    name.append(cityButton(city.city, city, onPick));
    const cells = [people(city.population), city.level_name, shown(city.t2m_median, "temperature", units)];
    row.append(name, ...cells.map((text) => element("td", text)));
    return row;
  }));
  scroll.append(table);
  const total = `${people(exposed.people)} people live in the ${exposed.warned_cities} large cities that are under a warning. ${unknown}`.trim();
  return byId("cities").replaceChildren(heading, element("p", total, "hint"), scroll);
}

export function showRegions(regions, forecast, { start, day }) {
  if (!regions.length) return byId("regions").replaceChildren();
  const [scroll, table] = [element("div", "", "scroll"), element("table")];
  const rows = regions.filter(({ days }) => days.length).map(({ region, days }) => ({
    name: region,
    title: region,
    cells: days.map((each) => each.level_name),
  }));
  fillTable(table, daysOf(forecast), rows, day, forecast.dates[start]);
  scroll.append(table);
  const events = regions.flatMap((region) => region.long_lasting).map((event) => {
    const chances = ["ensemble", "classifier", "climatology"].map((system) => `${system} ${shown(event[system], "probability")}`);
    return element("p", `${event.duration_days}-day heatwave in ${event.region}: ${chances.join(", ")}. ${event.note}`, "hint");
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
