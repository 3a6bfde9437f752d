"""What holds for every explorer in sae.explore."""

import ipywidgets
import pytest

import saekit as sae
from saekit.explore._base import Ticks


@pytest.fixture(params=sae.explore.__all__)
def explorer(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return getattr(sae.explore, request.param)()


def another_value(control):
    if isinstance(control, Ticks):
        toggled = {*control.value} ^ {control.options[0]}
        return tuple(name for name in control.options if name in toggled)
    if isinstance(control, ipywidgets.Checkbox):
        return not control.value
    if isinstance(control, ipywidgets.Text | ipywidgets.Textarea):
        return control.value + "x"
    if hasattr(control, "options"):
        option = control.options[(control.index + 1) % len(control.options)]
        return option[1] if isinstance(option, tuple) else option
    return control.min if control.value == control.max else control.max


def test_every_control_changes_the_output_and_the_code_runs(explorer, request):
    assert not explorer.problem
    # One answer can make another needless, so each question starts from the opening answers.
    is_questions = request.node.callspec.params["explorer"] == "methods"
    for name, control in explorer.controls.items():
        if control.layout.display == "none" or getattr(control, "disabled", False):
            continue
        before, value = explorer.output.value, control.value
        control.value = another_value(control)
        assert explorer.output.value != before, name
        assert "could not be shown" not in explorer.problem, name
        if explorer.problem or is_questions:
            control.value = value
    exec(explorer.code, dict(explorer.given))

    still = explorer._repr_mimebundle_()
    assert "application/vnd.jupyter.widget-view+json" in still
    assert "<img" in still["text/html"] or "<table" in still["text/html"]
