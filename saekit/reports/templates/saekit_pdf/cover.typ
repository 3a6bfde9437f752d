// The cover. A short table of contents stands on it; a long one follows it.
#let contents = {
  show outline.entry.where(level: 1): set block(above: 0.95em)
  set outline.entry(fill: repeat(gap: 0.25em, text(fill: grey.lighten(30%), ".")))
  outline(title: none, indent: 1.2em)
}
#let contents-title = block(below: 12pt, text(size: 12pt, weight: "semibold", fill: accent, setup.contents))
#let cover-lines = 11
// Short entries, such as the names of provinces, can stand in up to three columns.
#let cover-columns = calc.max(1, calc.ceil(setup.entries / cover-lines))
#let contents-fit = cover-columns == 1 or (cover-columns <= 3 and setup.longest-entry <= 20)

#page(margin: 0pt, header: none, footer: none, grid(
  columns: 100%,
  rows: (11%, 52%, 1fr, auto),
  inset: (x: setup.margin),
  grid.cell(align: horizon, fill: if setup.logo == none and setup.office == "" { accent }, grid(
    columns: (auto, 1fr),
    column-gutter: if setup.logo == none { 0pt } else { 14pt },
    if setup.logo != none {
      let logo = image(setup.logo, height: 40pt, alt: setup.office)
      context if measure(logo).width < 180pt { logo } else {
        image(setup.logo, width: 180pt, alt: setup.office)
      }
    },
    text(size: 12pt, weight: "semibold", fill: accent, setup.office),
  )),
  grid.cell(fill: accent, stroke: (top: 1pt + accent), inset: (x: setup.margin, top: 40pt, bottom: 26pt), {
    set text(fill: white)
    set par(leading: 0.5em, spacing: 16pt)
    grid(
      columns: 100%,
      rows: (auto, 1fr),
      row-gutter: 12pt,
      {
        par(text(size: 11pt, weight: "medium", setup.series))
        let size = if setup.title.clusters().len() > 80 { 20pt } else { 29pt }
        par(leading: 0.5 * size, text(size: size, weight: "semibold", setup.title))
        if setup.subtitle != "" { par(text(size: 13pt, setup.subtitle)) }
      },
      grid(
        columns: (auto, 1fr),
        rows: 100%,
        column-gutter: 30pt,
        align(bottom, text(size: 11pt, setup.date)),
        if setup.artwork != none {
          align(right, pdf.artifact(image(setup.artwork, height: 100%, fit: "contain")))
        },
      ),
    )
  }),
  grid.cell(inset: (x: setup.margin, top: 30pt), if contents-fit and setup.entries > 1 {
    contents-title
    let lines = calc.ceil(setup.entries / cover-columns)
    if cover-columns == 1 { contents } else {
      block(height: lines * 16.4pt, columns(cover-columns, gutter: 22pt, contents))
    }
  }),
  grid.cell(inset: (x: setup.margin, bottom: 32pt), text(size: 9pt, fill: grey, setup.notice)),
))

#if not contents-fit {
  contents-title
  if setup.entries > 40 { columns(2, gutter: 26pt, text(size: 9pt, contents)) } else { contents }
  pagebreak(weak: true)
}
