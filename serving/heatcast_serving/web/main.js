// The address holds the whole state, so a view can be shared. Every control only changes the address.
import { WorldMap, drawLegend } from "./map.js";
import { showCities, showPoint, showRegions, showVerification, skillSentence } from "./panels.js";
import { scaleFor } from "./scales.js";
import { watchSearch } from "./search.js";
import { NeedsToken, byId, dateText, fillSelect, get, inUnits, inflate } from "./support.js";

const REFRESH_MS = 15000;
const address = () => new URLSearchParams(location.hash.slice(1));
let forecasts = [];
let map;
let latest = 0;
const answers = new Map();

function remembered(path, query = {}) {
  const key = JSON.stringify([path, query]);
  if (answers.size > 60) answers.clear();
  if (!answers.has(key)) answers.set(key, get(path, query).catch((error) => (answers.delete(key), Promise.reject(error))));
  return answers.get(key);
}

function write(changes) {
  const state = address();
  for (const [key, value] of Object.entries(changes)) state.set(key, value);
  history.replaceState(null, "", `#${state}`);
}

function change(changes) {
  write(changes);
  render();
}

function report(error) {
  byId("login").hidden = !(error instanceof NeedsToken);
  byId("problem").hidden = !error || error instanceof NeedsToken;
  byId("problem").textContent = error?.message ?? "";
}

// Whatever the address lacks or gets wrong falls back to a default.
function stateFor(forecast) {
  const wanted = address();
  const [latitude, longitude] = [parseFloat(wanted.get("lat")), parseFloat(wanted.get("lon"))];
  return {
    start: forecast.starts.includes(wanted.get("start")) ? wanted.get("start") : forecast.starts.at(-1),
    layer: forecast.layers.find((layer) => layer.name === wanted.get("layer")) ?? forecast.layers[0],
    day: Math.min(Math.max(parseInt(wanted.get("day"), 10) || 1, 1), forecast.days),
    units: wanted.get("units") === "F" ? "F" : "C",
    tab: wanted.get("tab") === "skill" ? "skill" : "map",
    place: Math.abs(latitude) <= 90 && Math.abs(longitude) <= 360 ? { latitude, longitude } : null,
  };
}

function showControls(forecast, { start, layer, day, units, tab }) {
  for (const hidden of document.querySelectorAll("header [hidden]")) hidden.hidden = false;
  fillSelect(byId("forecast"), forecasts.map((item) => [item.id, `${item.id} (${item.data_kind})`]), forecast.id);
  fillSelect(byId("start"), forecast.starts.map((item) => [item, item.replace("T", " ")]), start);
  fillSelect(byId("layer"), forecast.layers.map((item) => [item.name, inUnits(item.title, units)]), layer.name);
  Object.assign(byId("day"), { max: forecast.days, value: day, disabled: !layer.by_day });
  const end = new Date(Date.parse(`${start}Z`) + day * 864e5).toISOString().slice(0, 16).replace("T", " ");
  const date = forecast.dates[start][day - 1];
  const dayText = date ? `${dateText(date, true)} (day ${day})` : `Day ${day}, ending ${end} UTC`;
  byId("day-label").textContent = layer.by_day ? dayText : `All ${forecast.days} days`;
  byId("credit").textContent = forecast.credit ?? "";
  byId("alerts").href = `api/forecasts/${encodeURIComponent(forecast.id)}/alerts?${new URLSearchParams({ start })}`;
  Object.assign(byId("bulletin"), { href: `api/forecasts/${encodeURIComponent(forecast.id)}/bulletin`, hidden: !forecast.has_bulletin });
  byId("units").value = units;
  const simulated = forecast.data_kind.includes("simulated") ? " (not real weather)" : "";
  const facts = `Data: ${forecast.data_kind}${simulated}. Model ${forecast.model}, ${forecast.members} members.`;
  byId("provenance").textContent = [facts, ...Object.values(forecast.unavailable)].join(" ");
  for (const name of ["map", "skill"]) {
    byId(`tab-${name}`).setAttribute("aria-selected", name === tab);
    byId(`view-${name}`).hidden = name !== tab;
  }
}

async function draw(turn) {
  const chosen = forecasts.find((item) => item.id === address().get("forecast")) ?? forecasts[0];
  byId("empty").hidden = Boolean(chosen);
  byId("content").hidden = !chosen;
  if (!chosen) return;
  const base = `forecasts/${encodeURIComponent(chosen.id)}`;
  const forecast = await remembered(base);
  if (turn !== latest) return;
  const state = stateFor(forecast);
  const { start, layer, day, units, place } = state;
  write({ forecast: forecast.id, start, layer: layer.name, day, units });
  showControls(forecast, state);
  if (state.tab === "skill") {
    const scores = await Promise.all(["rmse", "crps"].map((metric) => remembered(`${base}/scores`, { variable: "t2m", region: "global", metric })));
    if (turn === latest) showVerification(forecast, scores.flat(), units);
    return;
  }
  const scale = scaleFor(layer, units, forecast);
  const [coastlines, borders, field, cities, regions, point] = await Promise.all([
    remembered("coastlines"),
    remembered("borders"),
    remembered(`${base}/layers/${layer.name}`, { start, day, edges: scale.edges.join() }),
    remembered(`${base}/cities`, { start, day, limit: 10 }),
    Promise.all(forecast.regions.map((region) => remembered(`${base}/warnings`, { start, region }))),
    place && remembered(`${base}/point`, { start, ...place }).catch((error) => error),
  ]);
  const classes = await inflate(field.classes);
  if (turn !== latest) return;
  map ??= new WorldMap(byId("map"), coastlines, borders, (lat, lon) => change({ lat: lat.toFixed(2), lon: lon.toFixed(2) }));
  map.draw(forecast, classes, scale);
  map.mark(place && [place.latitude, ((place.longitude + 540) % 360) - 180]);
  drawLegend(byId("legend"), scale);
  byId("layer-skill").textContent = skillSentence(field.skill, day);
  showCities(cities, units, change);
  showRegions(regions, forecast, state);
  showPoint(point instanceof Error ? null : point, forecast, layer, state);
  if (point instanceof Error) throw point;
}

async function render() {
  const turn = ++latest;
  document.body.setAttribute("aria-busy", "true");
  const error = await draw(turn).then(() => null, (caught) => caught);
  if (turn !== latest) return;
  report(error);
  document.body.setAttribute("aria-busy", "false");
}

async function refresh() {
  try {
    const listed = await get("forecasts");
    if (latest && JSON.stringify(listed) === JSON.stringify(forecasts)) return;
    forecasts = listed;
    answers.clear();
    await render();
  } catch (error) {
    report(error);
  }
}

for (const name of ["forecast", "start", "layer", "day", "units"]) {
  byId(name).addEventListener(name === "day" ? "input" : "change", (event) => change({ [name]: event.target.value }));
}
for (const tab of ["map", "skill"]) byId(`tab-${tab}`).addEventListener("click", () => change({ tab }));
watchSearch(change, report);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value);
  refresh();
});
addEventListener("hashchange", render);
addEventListener("resize", () => latest && render());
setInterval(refresh, REFRESH_MS);
refresh();
