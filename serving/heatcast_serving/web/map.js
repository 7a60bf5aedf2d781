// The world map: one field, coastlines and the chosen place.
import { element } from "./support.js";

const WORLD = [[-90, -180], [90, 180]];
const WIDTH = 1440;
const HEIGHT = 720;

export class WorldMap {
  constructor(container, coastlines, onPick) {
    const options = { crs: L.CRS.EPSG4326, zoomSnap: 0, minZoom: -2, maxZoom: 6, maxBounds: WORLD, attributionControl: false };
    this.map = L.map(container, { ...options, maxBoundsViscosity: 1, zoomAnimation: false });
    this.field = L.imageOverlay("data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg'/%3E", WORLD, {
      className: "field",
      pane: "tilePane",
      alt: "The chosen layer",
    }).addTo(this.map);
    const lines = [-360, 0, 360].flatMap((turn) => coastlines.map((line) => line.map(([x, y]) => [y, x + turn])));
    L.polyline(lines, { color: "#222", weight: 0.7, interactive: false }).addTo(this.map);
    this.marker = L.circleMarker([0, 0], { radius: 7, color: "#0072b2", weight: 3, fill: false, interactive: false });
    const pick = ({ lat, lng }) => Math.abs(lat) <= 90 && onPick(lat, L.Util.wrapNum(lng, [-180, 180], true));
    this.map.on("click", (event) => pick(event.latlng));
    container.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && event.target === container) pick(this.map.getCenter());
    });
    this.fit();
    new ResizeObserver(() => container.clientWidth && this.fit()).observe(container);
  }

  fit() {
    this.map.invalidateSize().setMinZoom(-2).fitBounds(WORLD, { animate: false });
    this.map.setMinZoom(this.map.getZoom());
  }

  draw(forecast, values, scale) {
    const canvas = Object.assign(element("canvas"), { width: WIDTH, height: HEIGHT });
    const context = canvas.getContext("2d");
    const ys = forecast.latitude_edges.map((latitude) => Math.round(((90 - latitude) * HEIGHT) / 180));
    const xs = forecast.longitude_edges.map((longitude) => Math.round(((longitude + 180) * WIDTH) / 360));
    values.forEach((row, y) => row.forEach((value, x) => {
      if (value === null) return;
      context.fillStyle = scale.colour(value);
      for (const turn of [0, -WIDTH]) context.fillRect(xs[x] + turn, ys[y + 1], xs[x + 1] - xs[x], ys[y] - ys[y + 1]);
    }));
    this.field.setUrl(canvas.toDataURL());
  }

  mark(place) {
    if (place) this.marker.setLatLng(place).addTo(this.map);
    else this.marker.remove();
  }
}

export function drawLegend(container, scale) {
  container.replaceChildren(...scale.entries.map(([colour, text]) => {
    const entry = element("div", text);
    entry.prepend(element("i"));
    entry.firstChild.style.background = colour;
    return entry;
  }));
}
