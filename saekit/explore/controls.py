"""The controls that explorers are built from, with one look."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import ipywidgets
from traitlets import Tuple, Unicode, observe

LABEL_WIDTH = "220px"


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
