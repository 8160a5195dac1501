// Draws the cortex. It rasterises on a 2D canvas, so it needs no GPU.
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

function unpackSurface(stored) {
  const points = Float32Array.from(unpack(stored.points, Int16Array), (x) => x * stored.step);
  const faces = unpack(stored.faces, Uint16Array), half = [0, 0, 0];
  points.forEach((x, i) => { half[i % 3] = Math.max(half[i % 3], x); });
  return {
    points, faces, half, normals: vertexNormals(points, faces), grey: bytes(stored.grey),
    vertices: unpack(stored.vertices, Uint32Array),
  };
}

// Angles are in degrees: around the vertical from behind toward the right, and above the horizontal.
// Gives the directions of the picture's right, its top and the viewer, in RAS coordinates.
function camera([azimuth, elevation]) {
  const a = azimuth * Math.PI / 180, e = elevation * Math.PI / 180;
  const [sa, ca, se, ce] = [Math.sin(a), Math.cos(a), Math.sin(e), Math.cos(e)];
  return [[ca, sa, 0], [-sa * se, ca * se, ce], [sa * ce, -ca * ce, se]];
}

// The angles from which a vertex is seen face on, or nearly so.
function anglesFacing({ points, normals }, v) {
  const point = points.subarray(3 * v, 3 * v + 3), normal = normals.subarray(3 * v, 3 * v + 3);
  const outward = Math.sign(point.reduce((sum, x, i) => sum + x * normal[i], 0)) || 1;
  const [x, y, z] = point.map((own, i) => own / (Math.hypot(...point) || 1) / 3 + outward * normal[i]);
  return [Math.atan2(x, -y), Math.atan2(z, Math.hypot(x, y))].map((angle) => angle * 180 / Math.PI);
}

function project({ points, normals, grey }, shift, [right, up, toward], zoom, { width, height }) {
  const [x, y, z, light] = [0, 0, 0, 0].map(() => new Float32Array(grey.length));
  for (let v = 0; v < grey.length; v++) {
    const p = points[3 * v] + shift, q = points[3 * v + 1], r = points[3 * v + 2];
    x[v] = width / 2 + zoom * (right[0] * p + right[1] * q + right[2] * r);
    y[v] = height / 2 - zoom * (up[0] * p + up[1] * q + up[2] * r);
    z[v] = toward[0] * p + toward[1] * q + toward[2] * r;
    light[v] = 0.5 + 0.5 * Math.sqrt(Math.abs(
      toward[0] * normals[3 * v] + toward[1] * normals[3 * v + 1] + toward[2] * normals[3 * v + 2]));
  }
  return { x, y, z, light };
}

function paintSurface(layer, index, { x, y, z, light }, { image, owner }, depth) {
  const { faces, grey, known, level, active } = layer, { width, height, data: pixels } = image;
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
        tint(
          pixels, pixel, layer,
          share < 0.5 ? NaN : (u * level[a] + v * level[b] + w * level[c]) / share,
          active && u * active[a] + v * active[b] + w * active[c] >= 0.5,
          u * grey[a] + v * grey[b] + w * grey[c],
          u * light[a] + v * light[b] + w * light[c],
        );
      }
    }
  }
}

// Fill the frame with one hemisphere or both. Returns where the marker is seen: one point, or none.
function paintCortex(frame, layers, angles, marker) {
  const { width, height } = frame.image, depth = new Float32Array(width * height).fill(-Infinity);
  const sign = ({ structure }) => (structure === "L" ? -1 : 1);
  const shifts = layers.map((layer) => (layers.length > 1 ? 1.04 * sign(layer) * layer.half[0] : 0));
  const reach = Math.max(...layers.flatMap((layer, i) => [...layer.half, 2 * Math.abs(shifts[i])]));
  const projections = layers.map((layer, index) => {
    const projection = project(layer, shifts[index], camera(angles), 0.48 * height / reach, frame.image);
    paintSurface(layer, index, projection, frame, depth);
    return projection;
  });
  const projection = projections[layers.findIndex((layer) => layer.structure === marker?.structure)];
  if (!projection) return [];
  const [x, y, z] = ["x", "y", "z"].map((axis) => projection[axis][marker.location]);
  const isHidden = depth[Math.round(y) * width + Math.round(x)] > z + reach / 20;
  return isHidden ? [] : [[x, y]];
}

// Names at the ends of each anatomical axis that lies across the picture.
function compass(context, [right, up]) {
  Object.assign(context, { font: "15px sans-serif", textAlign: "center", textBaseline: "middle" });
  context.fillStyle = context.strokeStyle = "#59636e";
  const [x, y] = [80, context.canvas.height - 70];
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
