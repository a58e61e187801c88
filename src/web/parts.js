// The parts that pages are drawn with. Each gives a DOM node, and shows every string as text.
//
// Content is a string, a number, a node or a list of them; null, undefined and false are left out.
// A tone is "good", "warn", "bad" or "idle".

const DATA = JSON.parse(document.getElementById("data").textContent);

// Numbers

const NO_VALUE = "–";
const isNumber = Number.isFinite;

/** 1,234,567, or with so many decimals. */
function number(value, decimals = 0) {
  if (!isNumber(value)) return NO_VALUE;
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString("en-US", digits);
}

/** Three digits at most: 0.25, 980, 12.3k, 4.5M. */
function compact(value) {
  if (!isNumber(value)) return NO_VALUE;
  const digits = { notation: "compact", maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits).replace("K", "k").replace("B", "G");
}

/** Shows 0% only for none, and 100% only for all. */
function percent(part, whole = 1) {
  const share = (100 * part) / whole;
  if (part === null || !isNumber(share)) return NO_VALUE;
  if (share > 0 && share < 0.1) return "<0.1%";
  if (share > 99.9 && share < 100) return ">99.9%";
  return `${Number(share.toFixed(1))}%`;
}

/** 512 octets, 9.2 KB, 1.4 GB, in powers of 1,000. */
function octets(value) {
  if (!isNumber(value)) return NO_VALUE;
  return value < 999.5 ? count(Math.round(value), "octet") : compact(value).replace(/[kMGT]/, (unit) => ` ${unit.toUpperCase()}B`);
}

/** From milliseconds: 45 ms, 1.5 s, 12 min, 3.2 h, 4 days. */
function duration(ms) {
  if (!isNumber(ms)) return NO_VALUE;
  const units = [[172800e3, 86400e3, "days"], [7200e3, 3600e3, "h"], [120e3, 60e3, "min"], [1e3, 1e3, "s"]];
  const [, size, unit] = units.find(([from]) => ms >= from) ?? [0, 1, "ms"];
  return `${number(Number((ms / size).toFixed(1)), ms / size < 9.95 && ms % size ? 1 : 0)} ${unit}`;
}

/** 1 setup, 2 setups. */
function count(value, one, many = `${one}s`) {
  return `${number(value)} ${value === 1 ? one : many}`;
}

// Elements

const present = (content) => content.flat(Infinity).filter((item) => item != null && item !== false);

/** el("p.note", ...content) is a p of class note. */
function el(selector, ...content) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes.filter(Boolean));
  node.append(...present(content));
  return node;
}

/** Replaces what a node holds. */
function fill(node, ...content) {
  node.replaceChildren(...present(content));
  return node;
}

/** Sets properties, such as title or onclick. */
const set = Object.assign;

function styled(node, style) {
  Object.assign(node.style, style);
  return node;
}

const share = (part, whole) => `${whole > 0 ? (100 * part) / whole : 0}%`;
const largest = (values) => values.reduce((most, value) => (value > most ? value : most), 0);

// Layout

/** Draws the whole page. `aside` stands beside the title. */
function page(title, aside, ...content) {
  const head = el("header", el("h1", el("b", "capcache"), " ", title), el("div.aside", aside));
  document.body.append(head, el("main", content));
}

const heading = (...content) => el("h2", content);
/** Cards side by side, as far as the width allows. */
const columns = (...cards) => el("div.columns", cards);
const card = (title, ...content) => el("section.card", title && el("h3", title), content);
const note = (...content) => el("p.note", content);
const code = (...content) => el("code", content);
const empty = (text) => el("p.empty", text);
const badge = (tone, ...content) => el(`span.badge.${tone}`, content);
const banner = (tone, title, ...content) => el(`div.banner.${tone}`, title && el("strong", title), content);
const folded = (summary, ...content) => el("details", el("summary", summary), content);

/** Large figures: [{label, value, note, tone}]. */
function tiles(items) {
  const tile = ({ label, value, note: remark, tone = "" }) =>
    el(`div.tile.${tone}`, el("span.label", label), el("span.value", typeof value === "number" ? number(value) : value), remark && note(remark));
  return el("div.tiles", present(items).map(tile));
}

/** [[name, content]]. A pair without content is left out. */
function facts(pairs) {
  const known = present(pairs.map((pair) => pair && pair[1] != null && { pair }));
  return el("dl.facts", known.map(({ pair: [name, value] }) => [el("dt", name), el("dd", value)]));
}

/** Shows the first `limit` items, with a button for the rest. */
function limited(items, limit, draw) {
  if (items.length <= limit) return draw(items);
  const box = el("div");
  const more = set(el("button.more", `Show all ${number(items.length)}`), { onclick: () => fill(box, draw(items)) });
  return fill(box, draw(items.slice(0, limit)), more);
}

/**
 * Each row is a list of cells. A column of numbers is named {title, numeric: true}, and others by
 * their title alone. On a narrow screen, a table of over three columns becomes a list.
 */
function table(heads, rows, { empty: none = "None.", limit = Infinity } = {}) {
  if (!rows.length) return empty(none);
  const named = heads.map((head) => (typeof head === "string" ? { title: head } : head));
  const cell = (tag, content, index) => {
    const { title, numeric } = named[index];
    const node = el(numeric ? `${tag}.numeric` : tag, el("span", typeof content === "number" ? number(content) : content));
    node.dataset.title = title;
    return node;
  };
  const line = (tag, cells) => el("tr", cells.map((content, index) => cell(tag, content, index)));
  return limited(rows, limit, (shown) => {
    const head = el("thead", line("th", named.map(({ title }) => title)));
    const body = el("tbody", shown.map((row) => line("td", row)));
    return el("div.scroll", el(heads.length > 3 ? "table.wide" : "table", head, body));
  });
}

// Charts

/** The class that colours an item: its tone, or the next colour of the palette. */
const colour = (item, index) => item.tone ?? `series${index % 6}`;

function legend(items, text) {
  const entry = (item, index) => el("span", el(`i.${colour(item, index)}`), item.label, " ", el("b", text(item)));
  return el("div.legend", items.map(entry));
}

/** A bar for each of [{label, value, note, tone}]. With `total`, each also shows its share of that. */
function bars(items, { total, format = number, empty: none = "None.", limit = 12 } = {}) {
  if (!items.length) return empty(none);
  const full = total ?? largest(items.map(({ value }) => value));
  const bar = ({ label, value, note: remark, tone = "series0" }) =>
    el(
      "div.bar",
      el("span.label", label),
      el("span.numeric", format(value), total !== undefined && el("small", percent(value, total))),
      el("div.track", value > 0 && styled(el(`i.${tone}`), { width: share(value, full) })),
      remark && note(remark),
    );
  return limited(items, limit, (shown) => el("div.bars", shown.map(bar)));
}

/** One bar, divided among [{label, value, tone}]. */
function stack(items, { format = number, empty: none = "None." } = {}) {
  const total = items.reduce((sum, { value }) => sum + value, 0);
  if (!total) return empty(none);
  const part = (item, index) => item.value > 0 && styled(el(`i.${colour(item, index)}`), { width: share(item.value, total) });
  return el("div", el("div.stack", items.map(part)), legend(items, ({ value }) => `${format(value)} (${percent(value, total)})`));
}

/** A column for each of [{label, value, tone}], in their order. About ten fit a phone. */
function histogram(bins, { empty: none = "None." } = {}) {
  const most = largest(bins.map(({ value }) => value));
  if (!most) return empty(none);
  const column = ({ label, value, tone = "series0" }) => {
    const shaft = value > 0 && styled(el(`i.${tone}`, el("b", compact(value))), { height: share(value, most) });
    return set(el("div.bin", el("div.shaft", shaft), el("span", label)), { title: `${label}: ${number(value)}` });
  };
  return el("div.histogram", bins.map(column));
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** The first of 1, 2, 4, 6, 8, 10, 20 ... that is not below the value. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value * (1 - 1e-9));
}

const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");

/**
 * A line for each of [{label, values, tone}], with a value for each of `times`, which are in
 * milliseconds since 1970. A null breaks the line. The legend gives the last value, or those under
 * the pointer.
 */
function lines(times, series, { format = compact, formatTime = clock, top, empty: none = "None." } = {}) {
  if (!series.some(({ values }) => values.some(isNumber))) return el("div.blank", empty(none));
  top ??= roundUp(largest(series.map(({ values }) => largest(values))) || 1);
  const [first, last] = [times[0], times.at(-1)];
  const x = (index) => (last > first ? (100 * (times[index] - first)) / (last - first) : 100);

  const path = (item, index) => {
    const known = (at) => isNumber(item.values[at]);
    const point = (at) => `${x(at).toFixed(2)} ${(100 - (100 * item.values[at]) / top).toFixed(2)}`;
    const d = (step) => item.values.map((_, at) => (known(at) ? step(at) : "")).join("");
    const line = d((at) => `${known(at - 1) ? "L" : "M"}${point(at)}`);
    const loneValues = d((at) => (known(at - 1) || known(at + 1) ? "" : `M${point(at)}h0`));
    return svg("g", { class: colour(item, index) }, svg("path", { d: line }), svg("path", { d: loneValues, class: "dots" }));
  };
  const rules = svg("path", { d: "M0 0H100M0 50H100M0 100H100", class: "rule" });
  const cursor = svg("path", { class: "cursor" });
  const frame = { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": series.map(({ label }) => label).join(", ") };
  const plot = svg("svg", frame, rules, cursor, ...series.map(path));

  const key = el("div");
  const show = (at) => fill(key, legend(series, ({ values }) => format(at === undefined ? values.findLast(isNumber) : values[at])));
  plot.onpointermove = ({ clientX }) => {
    const { left, width } = plot.getBoundingClientRect();
    const at = Math.max(0, times.findLastIndex((_, index) => x(index) <= (100 * (clientX - left)) / width));
    cursor.setAttribute("d", `M${x(at)} 0V100`);
    show(at).firstChild.append(el("span", `at ${formatTime(times[at])}`));
  };
  plot.onpointerleave = () => {
    cursor.removeAttribute("d");
    show();
  };

  const axis = (name, labels) => el(`div.${name}`, labels.map((label) => el("span", label)));
  const chart = el("div.lines", axis("y", [top, top / 2, 0].map((value) => format(value))), plot, axis("x", [first, last].map((time) => formatTime(time))));
  return el("div", chart, show());
}
