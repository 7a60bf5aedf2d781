// Requests, units and tables. Text always goes in through textContent, so that it stays text.

export const byId = (id) => document.getElementById(id);

export class NeedsToken extends Error {}

export async function get(path, query = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
  });
  if (response.status === 401) throw new NeedsToken();
  if (!response.ok) {
    const body = await response.json().catch(() => ({}));
    throw new Error(body.detail ?? `The server answered ${response.status}.`);
  }
  return response.json();
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function degrees(kelvin, units) {
  if (kelvin === null) return null;
  return units === "F" ? (kelvin - 273.15) * 1.8 + 32 : kelvin - 273.15;
}

export function kelvin(value, units) {
  return (units === "F" ? (value - 32) / 1.8 : value) + 273.15;
}

// The bytes behind text that is zlib's output in base64.
export async function inflate(text) {
  const compressed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// Titles name their thresholds in Celsius.
export function inUnits(title, units) {
  if (units !== "F") return title;
  return title.replace(/(-?[\d.]+) °C/g, (_, celsius) => `${(celsius * 1.8 + 32).toFixed(0)} °F`);
}

export function shown(value, kind, units, levelNames) {
  if (value === null || value === undefined) return "–";
  if (kind === "probability" || kind === "share") return `${Math.round(100 * value)}%`;
  if (kind === "temperature") return `${degrees(value, units).toFixed(1)} °${units}`;
  if (kind === "years") return value >= 1000 ? "1000 years or more" : value < 1.05 ? "every year" : `${Number(value.toPrecision(2))} years`;
  if (kind === "level") return levelNames[value];
  return kind === "factor" ? `${value.toFixed(1)} K²` : String(Number(value.toFixed(2)));
}

// "Thu 18", or in full "Thursday 18 June 2026". The date is a place's own, so no time zone may move it.
export function dateText(date, inFull = false) {
  const part = (form) => new Date(`${date}T12:00Z`).toLocaleDateString("en-GB", { ...form, timeZone: "UTC" });
  if (!inFull) return `${part({ weekday: "short" })} ${part({ day: "numeric" })}`;
  return `${part({ weekday: "long" })} ${part({ day: "numeric", month: "long", year: "numeric" })}`;
}

// A row is {name, title, cells}; a cell is text, or {text, className}. Days that have dates are headed by those.
export function fillTable(table, days, rows, chosenDay = null, dates = []) {
  const head = element("tr");
  const heading = (day, at) => element("th", dates[at] ? dateText(dates[at]) : day, day === chosenDay ? "chosen" : "");
  head.append(element("th", dates[0] ? "Local date" : "Day"), ...days.map(heading));
  const body = rows.map(({ name, title, cells }) => {
    const row = element("tr");
    row.dataset.name = name;
    row.append(Object.assign(element("th", title), { scope: "row" }));
    cells.forEach((cell, at) => {
      row.append(element("td", cell.text ?? cell, cell.className ?? (days[at] === chosenDay ? "chosen" : "")));
    });
    return row;
  });
  table.replaceChildren(head, ...body);
}

export function fillSelect(select, options, value) {
  const listed = JSON.stringify(options);
  if (select.dataset.listed !== listed) select.replaceChildren(...options.map(([key, text]) => new Option(text, key)));
  select.dataset.listed = listed;
  select.value = value;
}
