"use strict";

function button(text, parent, onClick) {
  const made = parent.appendChild(Object.assign(document.createElement("button"), { textContent: text }));
  made.addEventListener("click", onClick);
  return made;
}

function makeSortable(table) {
  const body = table.tBodies[0], headers = [...table.tHead.rows[0].cells], words = new Intl.Collator([], { numeric: true });
  const numeric = headers.map(header => header.className === "number");
  let shown = Number(table.parentNode.dataset.rows);
  headers.forEach(header => header.replaceChildren(button(header.textContent, header, null)));
  const refresh = () => [...body.rows].forEach((row, at) => { row.hidden = at >= shown; });
  refresh();
  if (body.rows.length > shown) {
    const more = button(`Show all ${body.rows.length} rows`, table.parentNode, () => { shown = Infinity; refresh(); more.remove(); });
    more.className = "more";
  }
  headers.forEach((header, column) => header.addEventListener("click", () => {
    const isNumber = numeric[column], before = header.getAttribute("aria-sort");
    const sign = (before ? before === "ascending" : isNumber) ? -1 : 1;
    const text = row => row.cells[column].textContent, value = row => parseFloat(text(row).replaceAll(",", ""));
    const byValue = (one, other) => isNaN(value(one)) - isNaN(value(other)) || sign * (value(one) - value(other));
    body.append(...[...body.rows].sort(isNumber ? byValue : (one, other) => sign * words.compare(text(one), text(other))));
    headers.forEach(each => each.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    refresh();
  }));
}

const GROUP_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"];
const LOADING_STYLES = [[99.9, "#B2182B", 5], [90, "#E69F00", 3.5], [70, "#56B4E9", 2], [-1, "#B8C0C8", 1]];
const MAX_NAMED_BUSES = 60;

// A mark's colour and width, and the legend.
function stylesOf(layer) {
  if (layer.is_loading) {
    const legend = "Red is at its limit, orange over 90% and blue over 70%, in the worst of the states that were examined.";
    return [value => LOADING_STYLES.find(([least]) => value > least).slice(1), legend];
  }
  if (!layer.units) return [value => [GROUP_COLOURS[value % GROUP_COLOURS.length], 5], "Each colour is a type of asset."];
  const largest = layer.marks.reduce((most, mark) => Math.max(most, Math.abs(mark[2])), 1e-3);
  const style = value => [`hsl(${value < 0 ? 20 : 205} 90% ${75 - 50 * Math.abs(value) / largest}%)`, 2.5 + 6 * Math.abs(value) / largest];
  return [style, `Darker and thicker is more, up to ${largest.toLocaleString("en")} ${layer.units}. Orange is negative.`];
}

function drawMap(section) {
  const { buses, points, ends, layers } = JSON.parse(section.querySelector("script").textContent);
  const svg = section.querySelector("svg"), controls = section.querySelector("div");
  const add = (parent, name, attributes, text) => {
    const made = parent.appendChild(document.createElementNS(svg.namespaceURI, name));
    Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
    return Object.assign(made, { textContent: text ?? "" });
  };
  add(svg, "path", { d: ends.map(([start, end]) => `M${points[start]}L${points[end]}`).join(""), stroke: "#D9DEE3" });
  const marks = add(svg, "g", {});
  add(svg, "path", { d: points.map(point => `M${point}h0`).join(""), stroke: "#59626B", "stroke-width": buses.length > 300 ? 2 : 5, "pointer-events": "none" });
  const names = add(svg, "g", { fill: "#1C2126", "pointer-events": "none" });
  const extent = [0, 1].map(axis => points.reduce((most, point) => Math.max(most, point[axis]), 1));
  let centre, perPixel;

  function look() {
    const size = [svg.clientWidth * perPixel, svg.clientHeight * perPixel];
    svg.setAttribute("viewBox", [centre[0] - size[0] / 2, centre[1] - size[1] / 2, ...size].join(" "));
    const seen = [...points.keys()].filter(bus => [0, 1].every(axis => Math.abs(points[bus][axis] - centre[axis]) < size[axis] / 2));
    names.replaceChildren();
    for (const bus of seen.length <= MAX_NAMED_BUSES ? seen : []) {
      add(names, "text", { x: 6, y: -6, "font-size": 12, transform: `translate(${points[bus]}) scale(${perPixel})` }, buses[bus]);
    }
  }
  function zoom(factor, pixels = [0, 0]) {
    centre = centre.map((place, axis) => place + pixels[axis] * perPixel * (1 - factor));
    perPixel *= factor;
    look();
  }
  function showAll() {
    [centre, perPixel] = [extent.map(length => length / 2), 1.15 * Math.max(extent[0] / svg.clientWidth, extent[1] / svg.clientHeight)];
    look();
  }
  function choose(layer) {
    const [style, legend] = stylesOf(layer);
    marks.replaceChildren();
    for (const [name, at, value] of [...layer.marks].sort((one, other) => Math.abs(one[2]) - Math.abs(other[2]))) {
      const [[x1, y1], [x2, y2]] = [points[at[0]], points[at.at(-1)]], [stroke, width] = style(value);
      const line = add(marks, "line", { x1, y1, x2, y2, stroke, "stroke-width": at.length > 1 ? width : 5 + 2 * width });
      add(line, "title", {}, layer.units ? `${name}: ${value.toLocaleString("en")} ${layer.units}` : name);
    }
    section.querySelector("span").textContent = legend;
    choices.forEach((choice, at) => choice.setAttribute("aria-pressed", layers[at] === layer));
  }

  const choices = layers.map(layer => button(layer.title, controls, () => choose(layer)));
  button("Zoom in", controls, () => zoom(0.5));
  button("Zoom out", controls, () => zoom(2));
  button("Whole grid", controls, showAll);
  svg.addEventListener("wheel", event => {
    const box = svg.getBoundingClientRect();
    event.preventDefault();
    zoom(event.deltaY < 0 ? 0.8 : 1.25, [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2]);
  }, { passive: false });
  svg.addEventListener("pointermove", event => {
    if (event.buttons) {
      centre = [centre[0] - event.movementX * perPixel, centre[1] - event.movementY * perPixel];
      look();
    }
  });
  choose(layers[0]);
  showAll();
}

document.querySelectorAll(".scroll table").forEach(makeSortable);
document.querySelectorAll("#map").forEach(drawMap);
