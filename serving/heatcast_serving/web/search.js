// The box that finds a place, by a city's name or by its coordinates.
import { byId, element, get } from "./support.js";

const TYPING_PAUSE_MS = 150;
const ADVICE = "Type a city, or a latitude from -90 to 90 and a longitude, as in 48.9, 2.4 or 33.9 S 151.2 E.";

// Accepts "48.9, 2.4" and "33.9 S 151.2 E".
function parseCoordinates(text) {
  const part = "([-+]?\\d+(?:\\.\\d+)?)\\s*°?\\s*";
  const found = text.trim().replaceAll("−", "-").match(new RegExp(`^${part}([NS])?[,;\\s]+${part}([EW])?$`, "i"));
  if (!found) return null;
  const [lat, lon] = [found[1] * (/s/i.test(found[2] ?? "") ? -1 : 1), found[3] * (/w/i.test(found[4] ?? "") ? -1 : 1)];
  return Math.abs(lat) <= 90 && Math.abs(lon) <= 360 ? { lat, lon } : null;
}

export function cityButton(name, city, onPick) {
  const button = element("button", `${name}, ${city.country}`, "link");
  button.addEventListener("click", () => onPick({ lat: city.latitude, lon: city.longitude }));
  return button;
}

export function watchSearch(onPick, onError) {
  const [box, list] = [byId("coordinate"), byId("matches")];
  let [turn, pause] = [0, null];

  function close() {
    turn++;
    clearTimeout(pause);
    list.hidden = true;
  }

  function pick(place) {
    close();
    onPick(place);
  }

  async function suggest() {
    const asked = ++turn;
    const cities = parseCoordinates(box.value) ? [] : await get("places", { q: box.value.slice(0, 200), limit: 6 });
    if (asked !== turn) return;
    list.replaceChildren(...cities.map((city) => {
      const item = element("li");
      item.append(cityButton(city.name, city, pick));
      return item;
    }));
    list.hidden = !cities.length;
  }

  async function submit() {
    close();
    const place = parseCoordinates(box.value);
    if (place) return pick(place);
    const [city] = await get("places", { q: box.value.slice(0, 200), limit: 1 });
    if (!city) throw new Error(`No such place was found. ${ADVICE}`);
    return pick({ lat: city.latitude, lon: city.longitude });
  }

  box.addEventListener("input", () => {
    clearTimeout(pause);
    pause = setTimeout(() => suggest().catch(onError), TYPING_PAUSE_MS);
  });
  box.addEventListener("keydown", (event) => event.key === "Escape" && close());
  byId("place").addEventListener("submit", (event) => {
    event.preventDefault();
    submit().catch(onError);
  });
}
