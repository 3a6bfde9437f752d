// Turns each plain table of estimates into one with switches, search and sorting.
// The data hold a view per level and indicator. A cell is its text, or [text, sort key, class].
for (const host of document.querySelectorAll(".sae-explorer")) {
  const { words, levels, indicators, views, pageSize } = JSON.parse(host.querySelector("script").textContent);
  const table = host.querySelector("table");
  const collator = new Intl.Collator(undefined, { numeric: true });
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
    count.textContent = words.showing.replace("{shown}", shown.length).replace("{total}", rows.length);
    more.hidden = shown.length === found.length;
    [...table.tHead.rows[0].cells].forEach((head, index) => {
      head.ariaSort = index !== state.column ? null : state.descending ? "descending" : "ascending";
    });
  };

  const drawView = () => {
    const { caption, columns } = view();
    state.column = null;
    table.caption.textContent = caption;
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
