"""What every explorer shares: controls, a figure beside them, and the code on request."""

import base64
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import ipywidgets
import pandas as pd
from traitlets import Tuple, Unicode, observe

from saekit.core.messages import SaekitError, SaekitWarning
from saekit.plot._style import Chart

_DPI = 140  # sharp on most screens, and quick to draw
_PARAGRAPH = "line-height:1.45;max-width:700px;margin:8px 0;white-space:pre-line"
LABEL_WIDTH = "220px"
# With the controls in a narrow column, and each label above its control, an explorer fits a
# laptop's screen. In a narrow window the figure moves below them.
_BESIDE = """<style>
.sae-controls {flex: 0 0 290px; margin-right: 12px}
.sae-controls:has(> :nth-child(10)) {flex-basis: 380px}
.sae-controls > * {width: auto !important; height: auto !important; flex-flow: row wrap !important}
.sae-controls select {height: 28px !important}
.sae-controls .widget-label {width: 100% !important; text-align: left; height: 22px}
.sae-controls .widget-hbox > .widget-label {justify-content: flex-start !important}
.sae-controls .widget-checkbox {height: auto; min-width: 135px !important}
.sae-controls .widget-checkbox > .widget-label {display: none}
.sae-controls .widget-label-basic {white-space: normal; line-height: 22px}
.sae-controls > :last-child {margin-top: 10px}
.sae-controls + .sae-explorer-output {flex: 1 1 480px; min-width: 0; max-height: 500px;
  overflow: auto}
.sae-controls + .sae-explorer-output img {display: block}
</style>"""


@dataclass(frozen=True)
class View:
    """What an explorer shows for one set of settings. All text is plain, and escaped for you."""

    text: str
    figure: Chart | None = None
    table: pd.DataFrame | None = None
    cautions: Sequence[str] = ()


class Explorer(ipywidgets.VBox):
    """Controls that redraw a `View`.

    ``view`` and ``code`` take one keyword argument per control. ``code`` gives the lines that
    repeat the result, after ``import saekit as sae``; ``given`` holds the user's objects under
    the names that those lines use. Each of ``actions`` is a button, whose function takes the
    settings too and returns a sentence. Warnings are not shown: put those that matter in
    `View.cautions`.
    """

    def __init__(
        self,
        controls: Mapping[str, Any],
        *,
        view: Callable[..., View],
        code: Callable[..., str],
        given: Mapping[str, Any] | None = None,
        actions: Mapping[str, Callable[..., str]] | None = None,
    ) -> None:
        self.controls = dict(controls)
        self.given = {name: data for name, data in (given or {}).items() if data is not None}
        self.problem = ""
        self._view, self._code, self._paused = view, code, False
        self.output = ipywidgets.HTML().add_class("sae-explorer-output")
        self._message, self._listing = ipywidgets.HTML(), ipywidgets.HTML()
        self._toggle = ipywidgets.ToggleButton(description="Show the code")
        buttons = [self._button(label, action) for label, action in (actions or {}).items()]
        top = self._arrange(ipywidgets.HBox([*buttons, self._toggle]))
        super().__init__([*top, self._message, self._listing])
        self.add_class("sae-explorer")
        self.refresh()
        for control in self.controls.values():
            control.observe(self.refresh, "value")
        self._toggle.observe(self._show_code, "value")

    def _arrange(self, buttons: Any) -> list[Any]:
        """The controls, the output and the buttons, as rows."""
        controls = ipywidgets.VBox([*self.controls.values(), buttons]).add_class("sae-controls")
        return [
            ipywidgets.HTML(_BESIDE, layout={"display": "none"}),
            ipywidgets.Box([controls, self.output], layout={"flex_flow": "row wrap"}),
        ]

    @property
    def settings(self) -> dict[str, Any]:
        """The value of every control."""
        return {name: control.value for name, control in self.controls.items()}

    @property
    def code(self) -> str:
        """Python that repeats the result for the current settings."""
        yours = [f"# `{name}` is the data that you gave to the explorer." for name in self.given]
        return "\n".join(["import saekit as sae", "", *yours, self._code(**self.settings).strip()])

    def set(self, **settings: Any) -> "Explorer":
        """Move several controls at once."""
        self._paused = True
        try:
            for name, value in settings.items():
                self.controls[name].value = value
        finally:
            self._paused = False
        self.refresh()
        return self

    def refresh(self, _: Any = None) -> None:
        """Draw the view again, or say why it cannot be drawn."""
        if self._paused:
            return
        self._message.value = ""
        self.output.value, self.problem = _attempt(lambda: _html(self._view(**self.settings)))
        self._show_code()

    def _show_code(self, _: Any = None) -> None:
        shown = self._toggle.value and not self.problem
        self._listing.value = _attempt(lambda: _listing(self.code))[0] if shown else ""

    def _button(self, label: str, action: Callable[..., str]) -> Any:
        def act(_: Any) -> None:
            self._message.value = _attempt(lambda: _paragraph(action(**self.settings)))[0]

        button = ipywidgets.Button(description=label, layout={"width": "auto"})
        button.on_click(act)
        return button

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        # Exports and untrusted notebooks cannot run a widget, so they show this instead.
        shown = [c for c in self.controls.values() if c.value != "" and c.layout.display != "none"]
        settings = "; ".join(map(_describe, shown))
        still = f"<p><em>Interactive in JupyterLab. Shown here: {escape(settings)}.</em></p>"
        return {
            **super()._repr_mimebundle_(**options),
            "text/html": still + self.output.value,
            "text/plain": f"Explorer ({settings})",
        }


def _attempt(make: Callable[[], str]) -> tuple[str, str]:
    """HTML, and the problem that it reports, if any."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SaekitWarning)
            return make(), ""
    except SaekitError as error:
        problem = str(error)
    except Exception as error:  # JupyterLab would hide it in a log and leave the old figure up
        problem = f"These settings could not be shown ({type(error).__name__}: {error})."
    return _notice(problem), problem


def _html(view: View) -> str:
    parts = [_paragraph(view.text), *map(_notice, view.cautions)]
    if view.figure is not None:
        picture = base64.b64encode(view.figure.png(_DPI)).decode("ascii")
        parts.append(
            f'<img src="data:image/png;base64,{picture}" alt="{escape(view.figure.alt)}" '
            f'width="{round(100 * view.figure.get_figwidth())}" style="max-width:100%">'
        )
    if view.table is not None:
        parts.append(html_table(view.table))
    return "".join(parts)


def html_table(table: pd.DataFrame) -> str:
    """A table with its text escaped."""
    plain = table.to_html(index=False, border=0, na_rep="", justify="left")
    cell = 'style="padding:3px 10px;line-height:1.35;text-align:left;vertical-align:top"'
    return plain.replace("<td>", f"<td {cell}>").replace("<th>", f"<th {cell}>")


def _paragraph(text: str, style: str = "") -> str:
    return f'<p style="{_PARAGRAPH};{style}">{escape(text)}</p>'


def _notice(text: str) -> str:
    return _paragraph(text, "border-left:4px solid #d9730d;padding-left:8px")


def _listing(code: str) -> str:
    return f'<pre style="line-height:1.4;padding:8px;border:1px solid #ccd">{escape(code)}</pre>'


def _describe(control: Any) -> str:
    value = getattr(control, "label", None) or control.value
    if isinstance(value, bool):
        value = "yes" if value else "no"
    elif isinstance(value, tuple):
        value = ", ".join(map(str, value)) or "none"
    elif isinstance(value, float):
        value = f"{value:g}"
    return f"{control.description}: {value}"


def _look(label: str) -> dict[str, Any]:
    return {
        "description": label,
        "style": {"description_width": LABEL_WIDTH},
        "layout": ipywidgets.Layout(width="600px", max_width="98%"),
    }


def slider(label: str, value: float, low: float, high: float, step: float = 1) -> Any:
    """A slider that answers when it is let go; in whole numbers if all four are `int`."""
    whole = all(isinstance(number, int) for number in (value, low, high, step))
    kind = ipywidgets.IntSlider if whole else ipywidgets.FloatSlider
    return kind(value=value, min=low, max=high, step=step, continuous_update=False, **_look(label))


def steps(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any) -> Any:
    """A slider over listed values, or over ``{label: value}``."""
    return ipywidgets.SelectionSlider(
        options=_pairs(options), value=value, continuous_update=False, **_look(label)
    )


def menu(label: str, options: Sequence[Any] | Mapping[str, Any], value: Any = None) -> Any:
    """A drop-down list of values, or of ``{label: value}``. The first is the default."""
    chosen = {} if value is None else {"value": value}
    return ipywidgets.Dropdown(options=_pairs(options), **chosen, **_look(label))


def tick(label: str, value: bool = False) -> Any:
    """A box for yes or no."""
    return ipywidgets.Checkbox(value=value, **_look(label))


def text(label: str, value: str = "") -> Any:
    """A line of text that answers on Enter."""
    return ipywidgets.Text(value=value, continuous_update=False, **_look(label))


def _pairs(options: Sequence[Any] | Mapping[str, Any]) -> list[tuple[str, Any]]:
    if isinstance(options, Mapping):
        return list(options.items())
    return [(str(option), option) for option in options]


class Ticks(ipywidgets.HBox):
    """Boxes for choosing several names. ``value`` is a tuple, in the order of ``options``."""

    description = Unicode()
    options = Tuple()
    value = Tuple()

    def __init__(self, label: str, options: Iterable[str], value: Iterable[str] = ()) -> None:
        self._label = ipywidgets.Label(label, layout=_label_layout())
        self._boxes = ipywidgets.Box(layout={"flex_flow": "row wrap", "max_width": "560px"})
        super().__init__([self._label, self._boxes])
        self.description = label
        self.options = tuple(options)
        self.value = tuple(value)

    @observe("options")
    def _make_boxes(self, _: Any) -> None:
        self._boxes.children = [self._box(name) for name in self.options]
        self.value = tuple(name for name in self.options if name in self.value)

    def _box(self, name: str) -> Any:
        look = {"width": "auto", "min_width": "150px"}
        box = ipywidgets.Checkbox(name in self.value, description=name, indent=False, layout=look)

        def ticked(change: Any) -> None:
            chosen = {*self.value, name} if change.new else {*self.value} - {name}
            if chosen != {*self.value}:
                self.value = tuple(option for option in self.options if option in chosen)

        box.observe(ticked, "value")
        return box

    @observe("value")
    def _show_value(self, _: Any) -> None:
        for name, box in zip(self.options, self._boxes.children, strict=True):
            box.value = name in self.value


def _label_layout() -> Any:
    return ipywidgets.Layout(
        min_width=LABEL_WIDTH, display="flex", justify_content="flex-end", margin="2px 8px 2px 2px"
    )
