// The view that can be rotated. It rasterises on a 2D canvas, so it needs no GPU.
(() => {
  "use strict";
  const part = (name) => document.getElementById(`viewer-${name}`);
  const data = JSON.parse(part("data").textContent);
  const canvas = part("canvas");
  const [contrast, threshold, side] = ["contrast", "threshold", "side"].map(part);
  const SIDES = { L: "Left", R: "Right" };
  // Degrees: around the vertical from behind toward the right, and above the horizontal.
  const CAMERAS = {
    left: [-90, 0], right: [90, 0], above: [0, 90], below: [180, -90], front: [180, 0], behind: [0, 0],
  };

  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const unpack = (text, Type) => new Type(bytes(text).buffer);
  const signed = (value) => String(value).replace("-", "−");
  const colours = bytes(data.colours);
  const opacity = bytes(data.opacity);

  function fromHalfPrecision(bits) {
    const exponent = (bits >> 10) & 31, fraction = (bits & 1023) / 1024;
    if (exponent === 31) return NaN;
    const size = exponent ? 2 ** (exponent - 15) * (1 + fraction) : 2 ** -14 * fraction;
    return bits >> 15 ? -size : size;
  }

  function vertexNormals(points, faces) {
    const normals = new Float32Array(points.length);
    for (let f = 0; f < faces.length; f += 3) {
      const a = 3 * faces[f], b = 3 * faces[f + 1], c = 3 * faces[f + 2];
      const edge = (end, i) => points[end + i % 3] - points[a + i % 3];
      const n = [0, 1, 2].map((i) => edge(b, i + 1) * edge(c, i + 2) - edge(b, i + 2) * edge(c, i + 1));
      for (const v of [a, b, c]) {
        // The triangles need not all be wound the same way.
        const sign = normals[v] * n[0] + normals[v + 1] * n[1] + normals[v + 2] * n[2] < 0 ? -1 : 1;
        for (let i = 0; i < 3; i++) normals[v + i] += sign * n[i];
      }
    }
    for (let v = 0; v < normals.length; v += 3) {
      const length = Math.hypot(normals[v], normals[v + 1], normals[v + 2]) || 1;
      for (let i = 0; i < 3; i++) normals[v + i] /= length;
    }
    return normals;
  }

  const surfaces = [];
  function surface(index) {
    if (!surfaces[index]) {
      const stored = data.surfaces[index];
      const points = Float32Array.from(unpack(stored.points, Int16Array), (x) => x * stored.step);
      const faces = unpack(stored.faces, Uint16Array);
      const half = [0, 0, 0];
      points.forEach((x, i) => { half[i % 3] = Math.max(half[i % 3], x); });
      surfaces[index] = {
        points, faces, half, normals: vertexNormals(points, faces), grey: bytes(stored.grey),
        vertices: stored.vertices && unpack(stored.vertices, Uint32Array),
      };
    }
    return surfaces[index];
  }

  let [azimuth, elevation] = [-90, 15];
  let entry, shown = [], picked = null, dragging = null, waiting = false;

  // Each hemisphere on show, with its values, and its place beside the other.
  function select() {
    const row = threshold.selectedIndex - 1;
    const sides = side.value.split("");
    shown = sides.map((hemi) => {
      const stored = entry.hemispheres[hemi], shape = surface(stored.surface);
      const effect = Float32Array.from(unpack(stored.effect, Uint16Array), fromHalfPrecision);
      const bits = row < 0 ? null : bytes(stored.active[row]);
      return {
        ...shape, hemi, effect,
        known: effect.map((x) => !Number.isNaN(x)),
        value: effect.map((x) => x || 0),
        active: bits && effect.map((_, v) => (bits[v >> 3] >> (7 - (v & 7))) & 1),
        shift: sides.length > 1 ? (hemi === "L" ? -1.04 : 1.04) * shape.half[0] : 0,
      };
    });
    const level = entry.levels[row];
    part("status").textContent = level
      ? `${entry.name}: the effect where it is ${level.name} (${level.extent} of cortex in all)`
      : `${entry.name}: the effect everywhere`;
    part("ramp").style.background = level ? data.bars.active : data.bars.whole;
    const limit = Number(entry.limit.toPrecision(3));
    part("low").textContent = `≤ −${limit}`;
    part("high").textContent = `≥ ${limit}`;
    part("units").textContent = entry.units;
    draw();
  }

  // The directions of the picture's right, its top and the viewer, in RAS coordinates.
  function camera() {
    const a = azimuth * Math.PI / 180, e = elevation * Math.PI / 180;
    const [sa, ca, se, ce] = [Math.sin(a), Math.cos(a), Math.sin(e), Math.cos(e)];
    return [[ca, sa, 0], [-sa * se, ca * se, ce], [sa * ce, -ca * ce, se]];
  }

  function project(shape, [right, up, toward], zoom, width, height) {
    const count = shape.grey.length, { points, normals } = shape;
    const [x, y, z, light] = [0, 0, 0, 0].map(() => new Float32Array(count));
    for (let v = 0; v < count; v++) {
      const p = points[3 * v] + shape.shift, q = points[3 * v + 1], r = points[3 * v + 2];
      x[v] = width / 2 + zoom * (right[0] * p + right[1] * q + right[2] * r);
      y[v] = height / 2 - zoom * (up[0] * p + up[1] * q + up[2] * r);
      z[v] = toward[0] * p + toward[1] * q + toward[2] * r;
      light[v] = 0.5 + 0.5 * Math.sqrt(Math.abs(
        toward[0] * normals[3 * v] + toward[1] * normals[3 * v + 1] + toward[2] * normals[3 * v + 2]));
    }
    return { x, y, z, light };
  }

  function paint(shape, index, { x, y, z, light }, { image, depth, owner }) {
    const { faces, grey, known, value, active } = shape, { width, height, data: pixels } = image;
    for (let f = 0; f < faces.length; f += 3) {
      const a = faces[f], b = faces[f + 1], c = faces[f + 2];
      const x1 = x[b] - x[a], x2 = x[c] - x[a], y1 = y[b] - y[a], y2 = y[c] - y[a];
      const area = x1 * y2 - x2 * y1;
      if (!area) continue;
      const left = Math.max(0, Math.ceil(Math.min(x[a], x[b], x[c])));
      const right = Math.min(width - 1, Math.max(x[a], x[b], x[c]));
      const bottom = Math.min(height - 1, Math.max(y[a], y[b], y[c]));
      for (let row = Math.max(0, Math.ceil(Math.min(y[a], y[b], y[c]))); row <= bottom; row++) {
        for (let column = left; column <= right; column++) {
          const across = column - x[a], down = row - y[a];
          const v = (across * y2 - down * x2) / area, w = (down * x1 - across * y1) / area, u = 1 - v - w;
          if (u < -1e-4 || v < -1e-4 || w < -1e-4) continue;
          const pixel = row * width + column, distance = u * z[a] + v * z[b] + w * z[c];
          if (distance <= depth[pixel]) continue;
          depth[pixel] = distance;
          owner[pixel] = 2 * (u > v && u > w ? a : v > w ? b : c) + index;

          const share = u * known[a] + v * known[b] + w * known[c];
          const effect = (u * value[a] + v * value[b] + w * value[c]) / (share || 1);
          const level = Math.round((Math.max(-1, Math.min(1, effect)) + 1) / 2 * (opacity.length - 1));
          const cover = active
            ? +(u * active[a] + v * active[b] + w * active[c] >= 0.5) : opacity[level] / 255;
          const ground = (1 - cover) * (u * grey[a] + v * grey[b] + w * grey[c]);
          const lit = u * light[a] + v * light[b] + w * light[c];
          for (let i = 0; i < 3; i++) {
            pixels[4 * pixel + i] = lit * (share < 0.5 ? data.notFitted[i] : ground + cover * colours[3 * level + i]);
          }
        }
      }
    }
  }

  // Names at the ends of each anatomical axis that lies across the picture.
  function compass(context, [right, up]) {
    Object.assign(context, { font: "15px sans-serif", textAlign: "center", textBaseline: "middle" });
    context.fillStyle = context.strokeStyle = "#59636e";
    const [x, y] = [80, canvas.height - 70];
    [["left", "right"], ["back", "front"], ["bottom", "top"]].forEach((names, axis) => {
      if (Math.hypot(right[axis], up[axis]) < 0.45) return;
      context.beginPath();
      names.forEach((name, end) => {
        const sign = 2 * end - 1;
        context.lineTo(x + 30 * sign * right[axis], y - 30 * sign * up[axis]);
        context.fillText(name, x + 54 * sign * right[axis], y - 44 * sign * up[axis]);
      });
      context.stroke();
    });
  }

  function draw() {
    const { width, height } = canvas, context = canvas.getContext("2d"), axes = camera();
    const frame = {
      image: context.createImageData(width, height),
      depth: new Float32Array(width * height).fill(-Infinity),
      owner: new Int32Array(width * height).fill(-1),
    };
    frame.image.data.fill(255);
    const reach = Math.max(...shown.flatMap((shape) => [...shape.half, 2 * Math.abs(shape.shift)]));
    shown.forEach((shape, index) => {
      paint(shape, index, project(shape, axes, 0.48 * height / reach, width, height), frame);
    });
    context.putImageData(frame.image, 0, 0);
    compass(context, axes);
    picked = frame.owner;
  }

  function turn(across, down) {
    azimuth -= across;
    elevation = Math.max(-90, Math.min(90, elevation + down));
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => { waiting = false; draw(); });
  }

  function readPoint(event) {
    const zoom = canvas.width / canvas.clientWidth;
    const owner = picked[Math.floor(event.offsetY * zoom) * canvas.width + Math.floor(event.offsetX * zoom)];
    if (!(owner >= 0)) return;
    const shape = shown[owner & 1], v = owner >> 1, effect = shape.effect[v] * entry.limit;
    const reading = Number.isNaN(effect) ? "not fitted" : `about ${signed(Number(effect.toPrecision(2)))}${entry.unit}`;
    part("point").textContent = `${SIDES[shape.hemi]}, vertex ${shape.vertices ? shape.vertices[v] : v}: ${reading}`;
  }

  // Replace a menu's options, and keep the choice if it is still on offer.
  function offer(menu, options) {
    const chosen = menu.value;
    menu.replaceChildren(...options.map(([text, value]) => new Option(text, value, false, value === chosen)));
  }

  function chooseContrast() {
    entry = data.entries[contrast.value];
    offer(threshold, [["none", ""], ...entry.levels.map(({ name }) => [name, name])]);
    const sides = Object.keys(entry.hemispheres).map((hemi) => [SIDES[hemi].toLowerCase(), hemi]);
    offer(side, sides.length > 1 ? [["both", "LR"], ...sides] : sides);
    select();
  }

  data.entries.forEach(({ group, name }, index) => {
    if (contrast.lastChild?.label !== group) {
      contrast.append(Object.assign(document.createElement("optgroup"), { label: group }));
    }
    contrast.lastChild.append(new Option(name, index));
  });
  contrast.onchange = chooseContrast;
  threshold.onchange = side.onchange = select;
  for (const button of document.querySelectorAll("#viewer button")) {
    button.onclick = () => { [azimuth, elevation] = CAMERAS[button.dataset.from]; draw(); };
  }
  canvas.onpointerdown = (event) => { dragging = event; canvas.setPointerCapture(event.pointerId); };
  canvas.onpointerup = canvas.onpointercancel = () => { dragging = null; };
  canvas.onpointermove = (event) => {
    if (!dragging) return readPoint(event);
    turn((event.clientX - dragging.clientX) / 2, (event.clientY - dragging.clientY) / 2);
    dragging = event;
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-10, 0], ArrowRight: [10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] }[event.key];
    if (step) { event.preventDefault(); turn(...step); }
  };
  const first = Object.keys(data.entries[0].hemispheres);
  if (first.length > 1) [azimuth, elevation] = CAMERAS.above;
  else if (first[0] === "R") azimuth = 90;
  chooseContrast();
})();
