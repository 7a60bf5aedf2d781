// The world map: one field, coastlines, borders and the chosen place.
import { element } from "./support.js";

const WORLD = [[-90, -180], [90, 180]];

// The position of the cell that holds a value, or -1.
const cellOf = (edges, value) => (value < edges[0] ? -1 : edges.slice(1).findIndex((edge) => value < edge));

// One pixel for each class, as 32 bits. Any other byte stays transparent.
function palette(scale) {
  const bytes = new Uint8Array(4 * 256);
  scale.entries.forEach(([colour], at) => {
    bytes.set([...colour.match(/\w\w/g).map((pair) => parseInt(pair, 16)), 255], 4 * at);
  });
  return new Uint32Array(bytes.buffer);
}

export class WorldMap {
  constructor(container, coastlines, borders, onPick) {
    const options = { crs: L.CRS.EPSG4326, zoomSnap: 0, minZoom: -2, maxZoom: 6, maxBounds: WORLD, attributionControl: false };
    this.map = L.map(container, { ...options, maxBoundsViscosity: 1, zoomAnimation: false });
    this.field = L.imageOverlay("data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg'/%3E", WORLD, {
      className: "field",
      pane: "tilePane",
      alt: "The chosen layer",
    }).addTo(this.map);
    const repeated = (lines) => [-360, 0, 360].flatMap((turn) => lines.map((line) => line.map(([x, y]) => [y, x + turn])));
    L.polyline(repeated(borders), { color: "#777", weight: 0.5, interactive: false, className: "borders" }).addTo(this.map);
    L.polyline(repeated(coastlines), { color: "#222", weight: 0.7, interactive: false }).addTo(this.map);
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
    if (this.region) this.map.fitBounds(this.region, { animate: false });
  }

  // A regional forecast is framed, unless it crosses the date line.
  frame({ latitude_edges: latitudes, longitude_edges: longitudes }) {
    const west = L.Util.wrapNum(longitudes[0], [-180, 180]);
    const east = west + longitudes.at(-1) - longitudes[0];
    const region = east < 180 ? [[latitudes[0], west], [latitudes.at(-1), east]] : undefined;
    if (String(region) === String(this.region)) return;
    this.region = region;
    this.fit();
  }

  // `classes` has a byte for each cell, in rows from south to north.
  draw(forecast, classes, scale) {
    const { latitude_edges: latitudes, longitude_edges: longitudes } = forecast;
    this.frame(forecast);
    // The edges of a 0.25 degree grid lie at eighths of a degree.
    const perDegree = longitudes[1] - longitudes[0] < 0.5 ? 8 : 4;
    const [width, height] = [360 * perDegree, 180 * perDegree];
    const columns = Int32Array.from({ length: width }, (_, x) => {
      const eastOfFirst = ((x + 0.5) / perDegree - 180 - longitudes[0] + 720) % 360;
      return cellOf(longitudes, longitudes[0] + eastOfFirst);
    });
    const image = new ImageData(width, height);
    const [pixels, colours] = [new Uint32Array(image.data.buffer), palette(scale)];
    for (let y = 0; y < height; y++) {
      const row = cellOf(latitudes, 90 - (y + 0.5) / perDegree);
      if (row < 0) continue;
      const first = row * (longitudes.length - 1);
      for (let x = 0; x < width; x++) {
        if (columns[x] >= 0) pixels[y * width + x] = colours[classes[first + columns[x]]];
      }
    }
    const canvas = Object.assign(element("canvas"), { width, height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    this.field.setUrl(canvas.toDataURL());
  }

  mark(place) {
    if (place) this.marker.setLatLng(place).addTo(this.map);
    else this.marker.remove();
  }
}

export function drawLegend(container, scale) {
  container.replaceChildren(...[...scale.entries, ["", scale.missing]].map(([colour, text]) => {
    const entry = element("div", text, colour ? "" : "unknown");
    entry.prepend(element("i"));
    entry.firstChild.style.background = colour;
    return entry;
  }));
}
