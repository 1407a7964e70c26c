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
const MAX_NAMED_BUSES = 60, MAX_LONG_NAMED_BUSES = 30;

// A mark's colour and width, and the legend.
function stylesOf(layer) {
  if (layer.is_loading) {
    const legend = "Red is at its limit, orange over 90% and blue over 70%, in the worst of the states that were examined.";
    return [value => LOADING_STYLES.find(([least]) => value > least).slice(1), legend];
  }
  if (!layer.units) return [value => [GROUP_COLOURS[value % GROUP_COLOURS.length], 5], "Each colour is a type of asset."];
  const largest = layer.marks.reduce((most, mark) => Math.max(most, Math.abs(mark[2])), 1e-3);
  const share = value => Math.sqrt(Math.abs(value) / largest);
  const style = value => [`hsl(${value < 0 ? 20 : 205} 90% ${75 - 50 * share(value)}%)`, 2.5 + 6 * share(value)];
  return [style, `Darker and thicker is more, up to ${largest.toLocaleString("en")} ${layer.units}. Orange is negative.`];
}

function add(parent, name, attributes, text) {
  const made = parent.appendChild(document.createElementNS(parent.namespaceURI, name));
  Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
  return Object.assign(made, { textContent: text ?? "" });
}

const PRICE_COLOURS = ["#440154", "#482173", "#433E85", "#38588C", "#2D708E", "#25858E", "#1E9B8A", "#2AB07F", "#52C569", "#86D549", "#C2DF23", "#FDE725"];
const BELOW_COLOUR = "#00E5FF", ABOVE_COLOUR = "#FF2BD1", DC_COLOUR = "#7B3FBF", NO_PRICE_COLOUR = "#D9DEE3";
const FLOW_WIDTHS = 6, MAX_ARROWS = 200, REACH_PX = 12, MAX_CHUNKS_HELD = 24;
const UNKNOWN = -32768, UNLIMITED = 32767;

async function inflate(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  return new Uint8Array(await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
}

// Undoes what figures/steps.py has done. The reader gives each variable's values in one step.
function stepReader({ chunks, variables }) {
  const held = new Map();
  async function codesOf(chunk) {
    const bytes = await inflate(chunk.codes), codes = new Int16Array(bytes.length / 2);
    for (let at = 0; at < codes.length; at++) {
      const folded = bytes[at] | bytes[codes.length + at] << 8;
      codes[at] = (at % chunk.count ? codes[at - 1] : 0) + (folded >> 1 ^ -(folded & 1));
    }
    return codes;
  }
  return async (coalition, future, step) => {
    const chunk = chunks.findLast(each => each.coalition === coalition && each.future === future && each.first <= step);
    if (!held.has(chunk)) held.set(chunk, codesOf(chunk));
    if (held.size > MAX_CHUNKS_HELD) held.delete(held.keys().next().value);
    const codes = await held.get(chunk), values = { flow: [], dc_flow: [] };
    let column = 0;
    for (const [name, width, resolution] of variables) {
      values[name] = Array.from({ length: width }, () => {
        const code = codes[column++ * chunk.count + step - chunk.first];
        const power = Math.max(Math.floor((Math.abs(code) - 100) / 900), 0);
        return code === UNKNOWN ? NaN : code === UNLIMITED ? Infinity : (code - Math.sign(code) * 900 * power) * 10 ** power * resolution;
      });
    }
    return values;
  };
}

// The range of those within Tukey's fences. Equal prices count once, so that a few that differ are not all outliers.
function usualRange(prices) {
  const sorted = [...new Set(prices.filter(Number.isFinite))].sort((one, other) => one - other);
  const [low, high] = [0.25, 0.75].map(share => sorted[Math.floor(share * (sorted.length - 1))] ?? 0);
  const reach = Math.max(1.5 * (high - low), 0.05 * Math.abs(high));
  const usual = sorted.filter(price => low - reach <= price && price <= high + reach);
  return [usual[0] ?? 0, usual.at(-1) ?? 0];
}

// The layer of prices and flows. It draws into `marks`, with one path for each style, which is quick on a large grid.
function stepLayer(section, marks, { buses, long_names, points, steps }, view) {
  const bar = section.querySelector("#steps"), reading = section.querySelector("#reading"), read = stepReader(steps);
  const [coalition, future] = bar.querySelectorAll("select"), [field, slider] = bar.querySelectorAll("input");
  const figure = value => value.toLocaleString("en", { maximumSignificantDigits: 3 });
  const busName = bus => long_names[bus] ? `${buses[bus]} (${long_names[bus]})` : buses[bus];
  let labels, price, lines, range, pointed, turn = 0;

  const ready = inflate(steps.labels).then(bytes => {
    labels = JSON.parse(new TextDecoder().decode(bytes));
    const titles = { none: "No project", all: "All projects", reference: "Reference grid" };
    coalition.append(...labels.coalitions.map(([name, members]) => Object.assign(new Option(Object.hasOwn(titles, name) ? titles[name] : name), { title: members.join(", ") })));
    future.append(...labels.futures.map(name => new Option(name)));
    future.hidden = labels.futures.length < 2;
  });

  async function update() {
    const own = ++turn;
    await ready;
    const names = labels.steps[future.selectedIndex];
    slider.max = names.length - 1;
    const step = slider.valueAsNumber;
    const all = await Promise.all(labels.coalitions.map((_, at) => read(at, future.selectedIndex, step)));
    if (own !== turn || bar.hidden) return;
    const { flow, rating, at_limit, dc_flow } = { price } = all[coalition.selectedIndex];
    field.value = names[step];
    range = usualRange(all.flatMap(each => each.price));
    lines = [
      ...labels.branches.map(([name, ...ends], at) => ({ name, ends, mw: flow[at], rating: rating[at], isAtLimit: at_limit[at] > 0 })),
      ...labels.dc_lines.map(([name, ...ends], at) => ({ name, ends, mw: dc_flow[at], isDc: true })),
    ].filter(line => line.mw || line.rating);
    const [low, high] = reading.querySelectorAll("small"), isFlat = range[0] === range[1];
    [low.textContent, high.textContent] = [isFlat ? "" : figure(range[0]), `${figure(range[1])} ${steps.price_units}`];
    reading.querySelector("i").style.background = isFlat ? priceColour(range[0]) : `linear-gradient(to right, ${PRICE_COLOURS})`;
    draw();
    tell();
  }

  function priceColour(value) {
    if (!(range[0] <= value && value <= range[1])) return isNaN(value) ? NO_PRICE_COLOUR : value < range[0] ? BELOW_COLOUR : ABOVE_COLOUR;
    const share = range[1] > range[0] ? (value - range[0]) / (range[1] - range[0]) : 0.5;
    return PRICE_COLOURS[Math.round(share * (PRICE_COLOURS.length - 1))];
  }

  function draw() {
    if (bar.hidden || !lines) return;
    const paths = new Map(), { perPixel, isSeen } = view(), seen = lines.filter(line => line.ends.some(isSeen));
    const seenBuses = [...points.keys()].filter(isSeen).length, dot = seenBuses > 2000 ? 3 : seenBuses > 300 ? 6 : seenBuses > 60 ? 9 : 13;
    const sizes = lines.map(line => Math.abs(line.mw)).sort((one, other) => one - other), large = sizes[Math.floor(0.95 * sizes.length)] || 1;
    const put = (order, attributes, d) => {
      const key = JSON.stringify(attributes);
      (paths.get(key) ?? paths.set(key, { order, attributes, pieces: [] }).get(key)).pieces.push(d);
    };
    for (const { ends, mw, rating, isAtLimit, isDc } of lines) {
      const level = isDc ? -1 : isAtLimit ? 0 : LOADING_STYLES.findIndex(([least], at) => at && 100 * Math.abs(mw) / rating > least);
      const stroke = isDc ? DC_COLOUR : LOADING_STYLES.at(level)[1], [start, end] = (mw < 0 ? ends.toReversed() : ends).map(bus => points[bus]);
      const width = Math.max(0.6, dot / 2 * Math.ceil(FLOW_WIDTHS * Math.min(Math.abs(mw) / large, 1)) / FLOW_WIDTHS, isAtLimit ? 2 : 0);
      put(-level, { stroke, "stroke-width": width }, `M${start}L${end}`);
      const length = Math.hypot(end[0] - start[0], end[1] - start[1]), side = (4 + width) * perPixel;
      if (mw && (isDc || seen.length <= MAX_ARROWS) && length > 4 * side) {
        const [dx, dy] = [0, 1].map(axis => (end[axis] - start[axis]) / length * side), tip = [(start[0] + end[0] + dx) / 2, (start[1] + end[1] + dy) / 2];
        put(2, { fill: stroke, stroke: "white", "stroke-width": 0.7 }, `M${tip}l${-1.4 * dx - 0.7 * dy},${-1.4 * dy + 0.7 * dx}l${1.4 * dy},${-1.4 * dx}z`);
      }
    }
    points.forEach((point, bus) => {
      const stroke = priceColour(price[bus]);
      put(3, { stroke: "white", "stroke-width": dot * 1.25 }, `M${point}h0`);
      put(PRICE_COLOURS.includes(stroke) ? 4 : 5, { stroke, "stroke-width": dot, class: "price" }, `M${point}h0`);
    });
    marks.replaceChildren();
    for (const { attributes, pieces } of [...paths.values()].sort((one, other) => one.order - other.order)) {
      add(marks, "path", { ...attributes, d: pieces.join("") });
    }
  }

  // All buses at the place that is pointed at, or else all circuits of the nearest corridor.
  function tell(place = pointed) {
    if (bar.hidden || !lines || !(pointed = place)) return;
    const { perPixel } = view(), apart = ([x, y]) => Math.hypot(x - place[0], y - place[1]);
    const fromLine = line => {
      const [[x1, y1], [x2, y2]] = line.ends.map(bus => points[bus]), [dx, dy] = [x2 - x1, y2 - y1];
      const share = Math.min(Math.max(((place[0] - x1) * dx + (place[1] - y1) * dy) / (dx * dx + dy * dy) || 0, 0), 1);
      return apart([x1 + share * dx, y1 + share * dy]);
    };
    const nearest = (things, distance, reach) => {
      const distances = things.map(distance), least = distances.reduce((one, other) => Math.min(one, other), reach * perPixel);
      return things.filter((_, at) => distances[at] <= least + 0.01 * perPixel);
    };
    const ofBus = bus => `Bus ${busName(bus)}: ${isNaN(price[bus]) ? "no price" : `${figure(price[bus])} ${steps.price_units}`}.`;
    const ofLine = ({ name, ends, mw, rating, isAtLimit }) => {
      const [start, end] = mw < 0 ? ends.toReversed() : ends, share = 0 < rating && rating < Infinity ? `, ${Math.round(100 * Math.abs(mw) / rating)}% of its rating` : "";
      return `${name}: ${figure(Math.abs(mw))} MW from ${buses[start]} to ${buses[end]}${share}${isAtLimit ? ", at its limit" : ""}.`;
    };
    const here = nearest([...points.keys()], bus => apart(points[bus]), REACH_PX / 2);
    const told = here.length ? lines.filter(line => line.ends.every(bus => here.includes(bus))) : nearest(lines, fromLine, REACH_PX);
    reading.querySelector("output").textContent = [...here.map(ofBus), ...told.map(ofLine)].join(" ");
  }

  [coalition, future, slider].forEach(control => control.addEventListener("input", update));
  bar.querySelectorAll("button").forEach((each, at) => each.addEventListener("click", () => { slider.stepUp(at ? 1 : -1); update(); }));
  field.addEventListener("change", () => {
    const names = labels.steps[future.selectedIndex], typed = field.value.trim();
    const at = [name => name === typed || name === `step ${typed}`, name => name.startsWith(typed)].map(fits => names.findIndex(fits)).find(each => each >= 0);
    slider.value = at ?? slider.value;
    update();
  });
  const some = steps.stride > 1 ? ` This page has one step in ${steps.stride}, and the store has all.` : "";
  return {
    title: "Prices and flows",
    legend: "Dots are prices, on one scale for all coalitions in this step. Pink is far above the scale, and cyan far below. A thicker line carries more. "
      + `Red is at its limit, in the intact grid or after an outage, orange over 90% of its rating, blue over 70%, and purple a DC line.${some}`,
    show(isShown) {
      bar.hidden = reading.hidden = !isShown;
      if (isShown) update();
    },
    draw,
    tell,
  };
}

function drawMap(section) {
  const data = JSON.parse(section.querySelector("script").textContent), { buses, long_names, points, ends, layers } = data;
  const svg = section.querySelector("svg"), controls = section.querySelector("div");
  add(svg, "path", { d: ends.map(([start, end]) => `M${points[start]}L${points[end]}`).join(""), stroke: "#D9DEE3" });
  const marks = add(svg, "g", {});
  const dots = add(svg, "path", { d: points.map(point => `M${point}h0`).join(""), stroke: "#59626B", "stroke-width": buses.length > 300 ? 2 : 5, "pointer-events": "none" });
  const names = add(svg, "g", { fill: "#1C2126", "pointer-events": "none" });
  const extent = [0, 1].map(axis => points.reduce((most, point) => Math.max(most, point[axis]), 1));
  let centre, perPixel, size;
  const isSeen = bus => [0, 1].every(axis => Math.abs(points[bus][axis] - centre[axis]) < size[axis] / 2);
  const bySteps = data.steps && stepLayer(section, marks, data, () => ({ perPixel, isSeen }));
  if (bySteps) layers.push(bySteps);

  function look() {
    size = [svg.clientWidth * perPixel, svg.clientHeight * perPixel];
    svg.setAttribute("viewBox", [centre[0] - size[0] / 2, centre[1] - size[1] / 2, ...size].join(" "));
    const seen = [...points.keys()].filter(isSeen);
    const taken = [];
    names.replaceChildren();
    for (const bus of seen.length <= MAX_NAMED_BUSES ? seen : []) {
      const name = seen.length <= MAX_LONG_NAMED_BUSES && long_names[bus] ? `${buses[bus]} ${long_names[bus]}` : buses[bus];
      const text = add(names, "text", { x: 6, y: -6, "font-size": 12, transform: `translate(${points[bus]}) scale(${perPixel})` }, name);
      const box = text.getBoundingClientRect();
      const isCovered = taken.some(other => box.left < other.right && other.left < box.right && box.top < other.bottom && other.top < box.bottom);
      if (isCovered) text.remove(); else taken.push(box);
    }
    bySteps?.draw();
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
    const [style, legend] = layer === bySteps ? [null, layer.legend] : stylesOf(layer);
    marks.replaceChildren();
    bySteps?.show(layer === bySteps);
    dots.style.display = layer === bySteps ? "none" : "";
    for (const [name, at, value] of [...layer.marks ?? []].sort((one, other) => Math.abs(one[2]) - Math.abs(other[2]))) {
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
    } else {
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
      bySteps?.tell([x, y]);
    }
  });
  choose(layers[0]);
  showAll();
}

document.querySelectorAll(".scroll table").forEach(makeSortable);
document.querySelectorAll("#map").forEach(drawMap);
