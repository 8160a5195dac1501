// Draws the subcortex, as three slices through the marked voxel.
// Each slice's axes across and up the picture, and the names of its two sides.
const PLANES = [[1, 2, "back", "front"], [0, 2, "left", "right"], [0, 1, "left", "right"]];

function unpackVoxels(stored) {
  const cells = unpack(stored.cells, Uint16Array), sizes = [0, 0, 0];
  cells.forEach((cell, i) => { sizes[i % 3] = Math.max(sizes[i % 3], cell + 1); });
  const numbers = new Int32Array(sizes[0] * sizes[1] * sizes[2]).fill(-1);
  const address = ([i, j, k]) => i + sizes[0] * (j + sizes[1] * k);
  const cellOf = (v) => [...cells.subarray(3 * v, 3 * v + 3)];
  for (let v = 0; 3 * v < cells.length; v++) numbers[address(cellOf(v))] = v;
  const isInside = (cell) => cell.every((own, axis) => own >= 0 && own < sizes[axis]);
  const voxelAt = (cell) => (isInside(cell) ? numbers[address(cell)] : -1);
  return { sizes, steps: stored.steps, cellOf, isInside, voxelAt };
}

// Fill the frame. Returns where the marker is seen, and the names to write beneath the slices.
function paintSlices({ image, owner }, layer, marker) {
  const { width, height, data: pixels } = image, { sizes, steps, named } = layer, gap = 16;
  const mm = sizes.map((size, axis) => size * steps[axis]), centre = layer.cellOf(marker.location);
  const zoom = Math.min((width - 4 * gap) / (mm[1] + 2 * mm[0]), 0.8 * height / Math.max(mm[1], mm[2]));
  const points = [], labels = [];
  let left = Math.round((width - 2 * gap - zoom * (mm[1] + 2 * mm[0])) / 2);
  for (const [across, up, ...sides] of PLANES) {
    const [columns, rows] = [across, up].map((axis) => Math.floor(zoom * mm[axis]));
    const bottom = Math.round((height + rows) / 2), cell = [...centre];
    for (let row = rows - 1; row >= 0; row--) {
      for (let column = 0; column < columns; column++) {
        cell[across] = Math.floor(column / zoom / steps[across]);
        cell[up] = Math.floor(row / zoom / steps[up]);
        const v = layer.voxelAt(cell), pixel = (bottom - row) * width + left + column;
        if (v < 0) continue;
        owner[pixel] = 2 * v;
        const isBorder = [1, width].some((back) => named[owner[pixel - back] >> 1] !== named[v]);
        const level = layer.known[v] ? layer.level[v] : NaN;
        tint(pixels, pixel, layer, level, layer.active?.[v], data.grey, isBorder ? 0.6 : 1);
      }
    }
    const offset = (axis) => zoom * steps[axis] * (centre[axis] + 0.5);
    points.push([left + offset(across), bottom - offset(up)]);
    labels.push([sides[0], left + 24, bottom + 20], [sides[1], left + columns - 24, bottom + 20]);
    left += columns + gap;
  }
  return [points, labels];
}

// The next voxel along an axis, across any gap; the same one if there is none.
function nextVoxel(layer, v, axis, sign) {
  const cell = layer.cellOf(v);
  do cell[axis] += sign; while (layer.isInside(cell) && layer.voxelAt(cell) < 0);
  return layer.isInside(cell) ? layer.voxelAt(cell) : v;
}
