// The viewer's menus, pointer and keys.
const canvas = part("canvas"), context = canvas.getContext("2d");
const [contrast, threshold, side] = ["contrast", "threshold", "side"].map(part);
const SIDES = { L: "left cortex", R: "right cortex", subcortex: "subcortex" };
const CAMERAS = {
  left: [-90, 0], right: [90, 0], above: [0, 90], below: [180, -90], front: [180, 0], behind: [0, 0],
};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const VOXEL_KEYS = {
  ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [1, 1], ArrowDown: [1, -1], PageUp: [2, 1], PageDown: [2, -1],
};
const HELP = {
  cortex: "Drag, or use the arrow keys, to turn. Point to read a vertex, and click to mark it. "
    + "Shift and an arrow key moves the mark.",
  subcortex: "Point to read a voxel, and click to slice through it. The arrow keys move the mark, "
    + "and Page Up and Page Down move it up and down.",
};
const signed = (value) => String(value).replace("-", "−");

let entry, layers = [], angles = [-90, 15];
let marker = null; // the structure and the location that stay marked
let frame, markerPoints = [], pressed = null, dragged = false, waiting = false;
const inSlices = () => side.value === "subcortex";

function draw() {
  const { width, height } = canvas;
  frame = { image: context.createImageData(width, height), owner: new Int32Array(width * height).fill(-1) };
  frame.image.data.fill(255);
  let labels = [];
  if (inSlices()) [markerPoints, labels] = paintSlices(frame, layers[0], marker);
  else markerPoints = paintCortex(frame, layers, angles, marker);
  context.putImageData(frame.image, 0, 0);
  Object.assign(context, { font: "15px sans-serif", textAlign: "center", fillStyle: "#59636e", lineWidth: 1 });
  for (const label of labels) context.fillText(...label);
  if (!inSlices()) compass(context, camera(angles));
  for (const [x, y] of markerPoints) {
    for (const [strokeStyle, lineWidth] of [["#fff", 5], ["#000", 2]]) {
      Object.assign(context, { strokeStyle, lineWidth }).beginPath();
      context.arc(x, y, 9, 0, 2 * Math.PI);
      context.stroke();
    }
  }
}

function read(spot) {
  const layer = layers.find((own) => own.structure === spot?.structure);
  if (!layer) {
    part("point").textContent = "";
    return;
  }
  const v = spot.location, value = layer.values[v], name = layer.names[layer.named ? layer.named[v] : 0];
  const statistic = entry.statistic === "effect" ? "" : `${entry.statistic} `;
  const reading = layer.known[v] ? `${statistic}about ${signed(Number(value.toPrecision(2)))}${entry.unit}` : "not fitted";
  const vertex = `${spot.structure === "L" ? "Left" : "Right"}, vertex ${layer.vertices ? layer.vertices[v] : v}`;
  const place = `at ${[...layer.places.subarray(3 * v, 3 * v + 3)].map(signed).join(", ")} mm`;
  const lines = inSlices() ? [`${name}: ${reading}`, place] : [`${vertex}: ${reading}`, place, name];
  part("point").textContent = lines.filter(Boolean).join("\n");
}

function showBar({ colours, opacity, active }) {
  const stops = [];
  for (let step = 0; step < opacity.length; step += 2) {
    const cover = active ? 1 : opacity[step] / 255;
    stops.push(`rgb(${[0, 1, 2].map((i) => Math.round((1 - cover) * data.grey + cover * colours[3 * step + i]))})`);
  }
  part("ramp").style.background = `linear-gradient(to right,${stops})`;
  entry.bar.ticks.forEach((text, i) => { part("ticks").children[i].textContent = text; });
  part("units").textContent = entry.bar.units;
}

// The browser hands this back after Back or a reload.
function remember() {
  history.replaceState({ viewer: [contrast.value, threshold.value, side.value, marker, angles] }, "");
}

function strongest({ structure, values }) {
  const sizes = values.map((x) => Math.abs(x) || 0);
  return { structure, location: sizes.reduce((best, size, v) => (size > sizes[best] ? v : best), 0) };
}

// Give a menu these options, and take the wanted one if it is on offer. A menu in use stays intact.
function offer(menu, options, wanted) {
  const values = options.map(([, value]) => value);
  if (String(values) !== String([...menu.options].map(({ value }) => value))) {
    menu.replaceChildren(...options.map((option) => new Option(...option)));
  }
  menu.selectedIndex = Math.max(0, values.indexOf(wanted));
}

// Draw all that the menus say, so that the picture, the bar and the reading always agree with them.
function show(level = threshold.value, structures = side.value) {
  const before = entry;
  entry = data.entries.find(({ key }) => key === contrast.value);
  const shapeIn = (own) => own.structures[marker.structure]?.shape;
  if (marker && before && shapeIn(before) !== shapeIn(entry)) marker = null;
  offer(threshold, [["everything", ""], ...entry.levels.map(({ name }) => [name, name])], level);
  const sides = Object.keys(entry.structures).map((name) => [SIDES[name], name]);
  const both = entry.structures.L && entry.structures.R ? [["both hemispheres", "L R"]] : [];
  offer(side, [...both, ...sides], structures);

  const row = threshold.selectedIndex - 1, shown = entry.levels[row];
  layers = side.value.split(" ").map((structure) => layerOf(entry, structure, row));
  if (inSlices() && marker?.structure !== "subcortex") marker = strongest(layers[0]);
  const what = entry.statistic === "effect" ? "the effect" : entry.statistic;
  part("status").textContent = shown
    ? `${entry.name}: ${what} where it is ${shown.name} (in all ${shown.extent})`
    : `${entry.name}: ${what} everywhere`;
  part("help").textContent = inSlices() ? HELP.subcortex : HELP.cortex;
  part("cameras").hidden = inSlices();
  showBar(layers[0]);
  draw();
  read(marker);
}

function mark(spot) {
  if (!spot) return;
  marker = spot;
  draw();
  read(marker);
}

function turn(across, down) {
  angles = [angles[0] - across, Math.max(-90, Math.min(90, angles[1] + down))];
  if (waiting) return;
  waiting = true;
  requestAnimationFrame(() => { waiting = false; draw(); });
}

function spotAt(x, y) {
  const isOnCanvas = x >= 0 && x < canvas.width && y >= 0 && y < canvas.height;
  const owner = isOnCanvas ? frame.owner[Math.floor(y) * canvas.width + Math.floor(x)] : -1;
  return owner < 0 ? null : { structure: layers[owner & 1].structure, location: owner >> 1 };
}

function spotUnder({ offsetX, offsetY }) {
  const zoom = canvas.width / canvas.clientWidth;
  return spotAt(offsetX * zoom, offsetY * zoom);
}

// The next vertex in a direction on the screen. With no mark in sight, the search starts mid-picture.
function nextVertex([across, down]) {
  const start = markerPoints.length ? marker : null;
  let [x, y] = markerPoints[0] ?? [canvas.width / 2, canvas.height / 2];
  if (!start && !spotAt(x, y)) [across, down] = [across || down, 0]; // out of the gap between hemispheres
  for (let step = 0; step < canvas.width; step++, x += across, y += down) {
    const spot = spotAt(x, y);
    if (spot && (spot.structure !== start?.structure || spot.location !== start.location)) return spot;
  }
  return null;
}

// From a table's link: a contrast, a row of its active map, a structure, a vertex, and x, y and z.
function goTo([key, row, structure, vertex, ...place]) {
  const wanted = data.entries.find((own) => own.key === key);
  if (!wanted) return;
  const shape = shapeOf(wanted.structures[structure].shape);
  const exact = shape.vertices ? shape.vertices.indexOf(+vertex) : +vertex;
  entry = wanted;
  marker = { structure, location: exact >= 0 ? exact : nearest(shape, place.map(Number)) };
  if (shape.points) angles = anglesFacing(shape, marker.location);
  contrast.value = key;
  show(wanted.levels[row]?.name ?? "", structure);
}

function start() {
  const [key, ...saved] = history.state?.viewer ?? [];
  entry = data.entries.find((own) => own.key === key);
  if (entry) {
    [marker, angles] = saved.slice(2);
    contrast.value = key;
    show(...saved.slice(0, 2));
    return;
  }
  const { L, R } = data.entries[0].structures;
  if (R) angles = L ? CAMERAS.above : [90, 15];
  show();
}

for (const { key, group, name } of data.entries) {
  if (contrast.lastChild?.label !== group) {
    contrast.append(Object.assign(document.createElement("optgroup"), { label: group }));
  }
  contrast.lastChild.append(new Option(name, key));
}
for (const menu of [contrast, threshold, side]) menu.onchange = () => { show(); remember(); };
for (const button of document.querySelectorAll("[data-from]")) {
  button.onclick = () => { angles = CAMERAS[button.dataset.from]; draw(); remember(); };
}
document.addEventListener("click", ({ target }) => {
  const link = target.closest("[data-show]");
  if (!link) return;
  goTo(link.dataset.show.split(" "));
  setTimeout(() => { canvas.focus({ preventScroll: true }); remember(); }); // once the link is followed
});
canvas.onpointerdown = (event) => {
  [pressed, dragged] = [event, false];
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointermove = (event) => {
  if (!pressed) return read(spotUnder(event) ?? marker);
  const [across, down] = [event.clientX - pressed.clientX, event.clientY - pressed.clientY];
  if (inSlices() || (!dragged && Math.hypot(across, down) < 4)) return;
  turn(across / 2, down / 2);
  [pressed, dragged] = [event, true];
};
canvas.onpointerup = (event) => {
  if (pressed && !dragged) mark(spotUnder(event));
  pressed = null;
  remember();
};
canvas.onpointercancel = () => { pressed = null; };
canvas.onpointerleave = () => read(marker);
canvas.onkeydown = (event) => {
  const step = (inSlices() ? VOXEL_KEYS : ARROWS)[event.key];
  if (!step || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  if (inSlices()) mark({ ...marker, location: nextVoxel(layers[0], marker.location, ...step) });
  else if (event.shiftKey) mark(nextVertex(step));
  else turn(10 * step[0], 10 * step[1]);
};
canvas.onkeyup = remember;
start();
