// Gives each figure that no command draws a link that saves it as one SVG file, as it is laid out.
(() => {
  "use strict";

  const SVG = "http://www.w3.org/2000/svg", MARGIN = 8;
  const STYLES = [
    "fill", "fill-opacity", "stroke", "stroke-width", "stroke-dasharray", "stroke-linejoin",
    "opacity", "font-family", "font-size", "font-weight",
  ];

  function made(name, attributes, element = document.createElementNS(SVG, name)) {
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return element;
  }

  function place(element) {
    const { x, y, width, height } = element.getBoundingClientRect();
    return { x, y, width, height };
  }

  function withOwnStyles(chart) {
    const copy = chart.cloneNode(true), twins = copy.querySelectorAll("*");
    chart.querySelectorAll("*").forEach((part, number) => {
      const style = getComputedStyle(part);
      for (const name of STYLES) twins[number].setAttribute(name, style.getPropertyValue(name));
    });
    return made("svg", place(chart), copy);
  }

  // Word by word, since a caption may wrap. The notes under a figure are left out.
  function* words(figure) {
    const walker = document.createTreeWalker(figure, NodeFilter.SHOW_TEXT), range = new Range();
    for (let node; (node = walker.nextNode()); ) {
      if (node.parentElement.closest("svg, p")) continue;
      const style = getComputedStyle(node.parentElement);
      let line;
      for (const word of node.data.matchAll(/\S+/g)) {
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        const box = place(range), y = box.y + 0.8 * box.height;
        if (line?.getAttribute("y") === String(y)) {
          line.textContent += ` ${word[0]}`;
          continue;
        }
        const font = { "font-family": style.fontFamily, "font-size": style.fontSize };
        line = made("text", { x: box.x, y, fill: style.color, "font-weight": style.fontWeight, ...font });
        line.textContent = word[0];
        yield line;
      }
    }
  }

  function asFile(figure) {
    const all = (selector) => [...figure.querySelectorAll(selector)];
    const { x, y, width } = place(figure);
    const bottom = Math.max(...all("svg, img, span, li").map((own) => own.getBoundingClientRect().bottom));
    const box = { x: x - MARGIN, y: y - MARGIN, width: width + 2 * MARGIN, height: bottom - y + 2 * MARGIN };
    const file = made("svg", { viewBox: Object.values(box).join(" "), width: box.width, height: box.height });
    file.append(
      made("rect", { ...box, fill: "white" }),
      ...all("svg").map(withOwnStyles),
      ...all("img").map((image) => made("image", { ...place(image), href: image.src })),
      ...all(".legend i").map((key) => made("rect", { ...place(key), fill: getComputedStyle(key).backgroundColor })),
      ...words(figure),
    );
    return new XMLSerializer().serializeToString(file);
  }

  for (const figure of document.querySelectorAll("figure:has(svg.chart, .triple)")) {
    const note = figure.appendChild(document.createElement("p"));
    const link = note.appendChild(document.createElement("a"));
    note.className = "command small";
    Object.assign(link, { textContent: "Save this figure as SVG", href: "data:,", download: "figure.svg" });
    link.addEventListener("click", () => {
      link.href = `data:image/svg+xml,${encodeURIComponent(asFile(figure))}`;
    });
  }
})();
