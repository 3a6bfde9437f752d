// The paper form for field validation. field_forms.py defines `form` above this text.
#set document(title: form.title)
#set text(font: form.fonts, size: 9pt)
#let blank(label) = [#label #box(width: 1fr, stroke: (bottom: 0.5pt))]
#set page(
  paper: form.paper,
  margin: (x: 14mm, top: 46mm, bottom: 16mm),
  header-ascent: 3mm,
  // On every page, because pages get separated.
  header: {
    text(size: 14pt, form.title)
    v(1mm)
    grid(
      columns: (1fr, 1.3fr, 0.8fr),
      column-gutter: 5mm,
      blank(form.informant), blank(form.informant_type), blank(form.date),
    )
    text(size: 8.5pt, form.guide)
  },
  footer: context text(size: 8pt)[#form.notice #h(1fr) #counter(page).display("1 / 1", both: true)],
)
#set table(inset: (x: 1.5mm, y: 2.3mm), stroke: 0.4pt + luma(130))
#set table.cell(breakable: false)
#let named(area) = [#area.at(1) #h(1fr) #text(size: 7.5pt, fill: luma(70), area.at(0))]
#let small(body) = text(size: 7.5pt, body)

#for items in form.items.chunks(5) {
  table(
    columns: (42mm, ..(1fr,) * (2 * items.len())),
    fill: (x, y) => if y > 2 and calc.even(y) { luma(243) },
    ..range(items.len()).map(i => table.vline(x: 1 + 2 * i, stroke: 1pt)),
    table.header(
      table.cell(rowspan: 3, align: bottom, form.heading),
      ..items.map(item => table.cell(colspan: 2, text(size: 8.5pt, item.at(1)))),
      ..items.map(item => table.cell(
        colspan: 2,
        small[#box(square(size: 2.4mm, stroke: 0.5pt), baseline: 0.3mm) #form.ranked],
      )),
      ..items.map(item => (small(form.score), small(form.change))).flatten(),
    ),
    ..form.areas.map(area => (named(area), ..([],) * (2 * items.len()))).flatten(),
  )
  pagebreak()
}
#table(
  columns: (42mm, 1fr),
  table.header(form.heading, form.note),
  ..form.areas.map(area => (named(area), [])).flatten(),
)
