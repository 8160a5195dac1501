// Unpacks what viewer.py stored. The viewer's four scripts share one scope.
const part = (name) => document.getElementById(`viewer-${name}`);
const data = JSON.parse(part("data").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const unpack = (text, Type) => text && new Type(bytes(text).buffer);

function fromHalfPrecision(bits) {
  const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
  if (exponent === 31) return NaN;
  const size = exponent ? 2 ** (exponent - 15) * (1 + fraction) : 2 ** -14 * fraction;
  return bits >> 15 ? -size : size;
}

const shapes = [];
function shapeOf(number) {
  const stored = data.shapes[number];
  shapes[number] ??= {
    places: unpack(stored.places, Int16Array),
    names: stored.names,
    named: unpack(stored.named, Uint16Array),
    ...(stored.cells ? unpackVoxels(stored) : unpackSurface(stored)),
  };
  return shapes[number];
}

// One structure of a contrast, under a row of its active map or, with -1, under none.
// `level` is each location's place on the colour bar, from 0 to 1.
function layerOf(entry, structure, row) {
  const stored = entry.structures[structure], { low, high, logarithmic } = entry.bar;
  const values = Float32Array.from(unpack(stored.values, Uint16Array), (x) => fromHalfPrecision(x) * high);
  const stretch = logarithmic ? Math.log : (x) => x;
  const level = (x) => (stretch(Math.max(low, Math.min(high, x))) - stretch(low)) / (stretch(high) - stretch(low));
  const bits = row < 0 ? null : bytes(stored.active[row]);
  return {
    ...shapeOf(stored.shape), structure, values,
    colours: bytes(entry.bar.colours),
    opacity: bytes(entry.bar.opacity),
    known: values.map((x) => !Number.isNaN(x)),
    level: values.map((x) => level(x) || 0),
    active: bits && values.map((_, v) => (bits[v >> 3] >> (7 - (v & 7))) & 1),
  };
}

// Write a pixel's colour. `level` is NaN where nothing was fitted.
function tint(pixels, pixel, layer, level, isActive, grey, light) {
  const step = Math.round(level * (layer.opacity.length - 1));
  const cover = layer.active ? +isActive : layer.opacity[step] / 255;
  for (let i = 0; i < 3; i++) {
    const colour = step >= 0 ? (1 - cover) * grey + cover * layer.colours[3 * step + i] : data.notFitted[i];
    pixels[4 * pixel + i] = light * colour;
  }
}

// The location nearest to a place in mm.
function nearest({ places }, [x, y, z]) {
  let best = 0, least = Infinity;
  for (let v = 0; 3 * v < places.length; v++) {
    const distance = Math.hypot(places[3 * v] - x, places[3 * v + 1] - y, places[3 * v + 2] - z);
    if (distance < least) [best, least] = [v, distance];
  }
  return best;
}
