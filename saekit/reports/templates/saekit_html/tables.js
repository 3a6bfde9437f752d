// Turns each plain table of estimates into one with switches, search and sorting.
// The data hold a view per level and indicator. A cell is its text, or [text, sort key, class].
for (const host of document.querySelectorAll(".sae-explorer")) {
  const { words, levels, indicators, views, footnotes, thousandsMark, pageSize } =
    JSON.parse(host.querySelector("script").textContent);
  const table = host.querySelector("table");
  const collator = new Intl.Collator(undefined, { numeric: true });
  const footnote = host.querySelector(".sae-note");
  const grouped = (number) => String(number).replace(/\B(?=(\d{3})+$)/g, () => thousandsMark);
  const state = { column: null, descending: false, all: false };

  const make = (tag, properties = {}, ...children) => {
    const element = Object.assign(document.createElement(tag), properties);
    element.append(...children);
    return element;
  };
  const choices = (pairs) => make("select", {}, ...pairs.map(([value, label]) => new Option(label, value)));
  const textOf = (cell) => (Array.isArray(cell) ? cell[0] : cell);
  const keyOf = (cell) => (Array.isArray(cell) ? cell[1] : cell);
  // So that "Da Nang" finds "Đà Nẵng".
  const folded = (text) => text.toLowerCase().normalize("NFD").replace(/[\u0300-\u036f]/g, "").replace(/đ/g, "d");

  const indicator = choices(indicators);
  const level = choices(levels);
  const search = make("input", { type: "search" });
  const count = make("span", { className: "sae-muted", role: "status" });
  const more = make("button", { className: "sae-button", type: "button" }, words.show_all);
  host.prepend(make("div", { className: "sae-controls" },
    make("label", { hidden: indicators.length < 2 }, words.indicator, indicator),
    make("label", { hidden: levels.length < 2 }, words.level, level),
    make("label", {}, words.search, search)));
  host.append(make("div", { className: "sae-pager" }, more, count));

  const view = () => views[level.value][indicator.value];

  const compare = (first, second) => {
    const [a, b] = [keyOf(first[state.column]), keyOf(second[state.column])];
    if (a === null || b === null) return (a === null) - (b === null); // blanks stay last
    return (typeof a === "number" ? a - b : collator.compare(a, b)) * (state.descending ? -1 : 1);
  };

  const drawRows = () => {
    const { columns, rows } = view();
    const wanted = folded(search.value.trim());
    const found = rows.filter((row) => row.some((cell) => typeof cell === "string" && folded(cell).includes(wanted)));
    if (state.column !== null) found.sort(compare);
    const shown = state.all ? found : found.slice(0, pageSize);
    table.tBodies[0].replaceChildren(...shown.map((row) => make("tr", {}, ...row.map((cell, index) => make(
      index ? "td" : "th",
      index ? { className: columns[index].kind } : { scope: "row" },
      Array.isArray(cell) && cell[2] ? make("span", { className: cell[2] }, cell[0]) : textOf(cell))))));
    count.textContent = words.showing.replace("{shown}", grouped(shown.length)).replace("{total}", grouped(rows.length));
    more.hidden = shown.length === found.length;
    [...table.tHead.rows[0].cells].forEach((head, index) => {
      head.ariaSort = index !== state.column ? null : state.descending ? "descending" : "ascending";
    });
  };

  const drawView = () => {
    const { caption, columns } = view();
    state.column = null;
    table.caption.lastChild.textContent = caption; // its number comes first
    footnote.textContent = footnotes[indicator.value];
    table.tHead.rows[0].replaceChildren(...columns.map(({ label, kind }, index) => {
      const onclick = () => {
        state.descending = state.column === index ? !state.descending : kind.includes("sae-number");
        state.column = index;
        drawRows();
      };
      return make("th", { scope: "col", className: kind }, make("button", { type: "button", onclick }, label));
    }));
    drawRows();
  };

  indicator.onchange = level.onchange = drawView;
  search.oninput = drawRows;
  more.onclick = () => {
    state.all = true;
    drawRows();
    table.parentElement.focus({ preventScroll: true }); // the button itself has gone
  };
  drawView();
}

// Answers whether two areas differ, by the test of differences.p_values.
for (const host of document.querySelectorAll(".sae-comparer")) {
  const { areas, errors, replicates, words } = JSON.parse(host.querySelector("script").textContent);
  const inputs = [...host.querySelectorAll("select")];
  const answer = host.querySelector("[role=status]");
  const draws = Int8Array.from(atob(errors), (byte) => byte.charCodeAt(0));

  const correlation = (a, b) => {
    const product = (first, second) => {
      let sum = 0;
      for (let at = 0; at < replicates; at++) sum += draws[first * replicates + at] * draws[second * replicates + at];
      return sum;
    };
    return product(a, b) / Math.sqrt(product(a, a) * product(b, b));
  };

  const verdict = (first, second) => {
    const [high, low] = areas[first].estimate >= areas[second].estimate ? [first, second] : [second, first];
    const [a, b] = [areas[high], areas[low]];
    if (a.se === null || b.se === null || a.drift === null || b.drift === null) return words.unknown;
    const shared = correlation(high, low);
    const measured = Number.isFinite(shared);
    const variance = measured
      ? Math.max(a.se ** 2 + b.se ** 2 - 2 * shared * a.se * b.se, 0)
      : ((a.below + b.above) / Math.max(a.reach, b.reach)) ** 2;
    const critical = Math.max(a.critical, b.critical);
    return a.estimate - b.estimate > critical * Math.sqrt(variance + a.drift + b.drift) ? a.higher : words.unclear;
  };

  const update = () => {
    const chosen = inputs.map((input) => input.value);
    answer.replaceChildren();
    if (chosen.includes("") || chosen[0] === chosen[1]) return;
    const claim = Object.assign(document.createElement("strong"), { textContent: verdict(...chosen.map(Number)) });
    answer.append(claim, ...chosen.map((index) => " " + areas[index].figure));
  };
  for (const input of inputs) {
    input.append(new Option("", ""), ...areas.map((area, index) => new Option(area.name, index)));
    input.onchange = update;
  }
}
