"""A notebook with one of everything that an exporter may meet."""

import base64
import io

import pandas as pd
from nbformat import v4
from PIL import Image

PROSE = r"""# A sample notebook

Some **bold**, *slanted* and `coded` text; it costs $5 or $10. See [the tables](#Tables) and
[the licence](https://example.org/licence).

## Lists

1. First step
2. Second step
   - a nested point with $\gamma_i = \sigma_u^2 / (\sigma_u^2 + \psi_i)$
   - another

> A quotation.

<details><summary>Solution</summary>

Fold this away.

```python
answer = 6 * 7
```

</details>

![A red square](attachment:square.png)

## Formulas

$$\hat\theta_i^{EB} = \gamma_i \bar y_i + (1 - \gamma_i)\, \mathbf{x}_{ch}' \hat{\boldsymbol\beta}$$

$$\begin{aligned} \mathrm{MSE}(\tilde\theta) &= \sum_{i=1}^n w_i \Big/ \sqrt{n} \\
\log y_{ch} &\sim N\left(\frac{1}{2}, \operatorname{Var}(u)\right) \end{aligned}$$

$$I = \begin{cases} 1 & \text{if } y<z \\ 0 & \text{otherwise} \end{cases} \quad
\begin{pmatrix} 1 & 2 \\ 3 & 4 \end{pmatrix}^{-1} \underbrace{a+b}_{c} \widehat{CV} \le 16.5\%
\quad |x| \max_i 1{,}000$$

## Tables

| Place | Rate |
|---|--:|
| เชียงใหม่ ភ្នំពេញ काठमाडौं Đà Nẵng | 12.5 |
"""


def square():
    buffer = io.BytesIO()
    Image.new("RGB", (60, 60), "red").save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()


def shown(data, **metadata):
    return v4.new_output("display_data", data=data, metadata=metadata)


def code(source, *outputs, **metadata):
    return v4.new_code_cell(source, outputs=list(outputs), metadata=metadata)


def notebook(*cells, **settings):
    cells = [v4.new_markdown_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    return v4.new_notebook(cells=cells, metadata={"saekit": settings})


def sample():
    widget = {
        "application/vnd.jupyter.widget-view+json": {"model_id": "0", "version_major": 2},
        "text/plain": "VBox(children=())",
    }
    wide = pd.DataFrame(
        {f"column_{n}": [1000.5 + n, 2000.25 + n] for n in range(24)}, ["up", "down"]
    )
    long = pd.DataFrame({"serial": range(120), "label": [f"row {n}" for n in range(120)]})
    grouped = long.groupby([long.serial % 2, long.serial % 3]).agg({"serial": ["min", "max"]})
    return notebook(
        v4.new_markdown_cell(PROSE, attachments={"square.png": {"image/png": square()}}),
        code(
            "for step in range(3):  # a comment\n    print('step', step)",
            v4.new_output("stream", name="stdout", text="10%\r50%\r"),
            v4.new_output("stream", name="stdout", text="finished\n"),
            v4.new_output("stream", name="stderr", text="a warning\n"),
        ),
        code(
            "1 / 0",
            v4.new_output(
                "error", ename="E", evalue="", traceback=["\x1b[31mZeroDivisionError\x1b[0m: by 0"]
            ),
        ),
        code("picture", shown({"image/png": square()}, **{"image/png": {"alt": "Also red"}})),
        code("widget", shown({**widget, "text/html": "<p>Static fallback</p>"}), shown(widget)),
        code("wide", shown({"text/html": wide.to_html()}), shown({"text/html": grouped.to_html()})),
        code("long", shown({"text/html": long.to_html()})),
        code("secret_cell", tags=["remove-cell"]),
        code("secret_input", shown({"text/plain": "kept output"}), tags=["remove-input"]),
    )
