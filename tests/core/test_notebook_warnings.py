"""In a notebook a warning is shown as a note, and is still a warning."""

import sys
import warnings
from types import SimpleNamespace

import pytest

from saekit.core.messages import SaekitWarning, warn


@pytest.fixture
def shown(monkeypatch):
    """What a pretended notebook displays. The lessons' tests use a real kernel."""
    outputs = []
    shell = SimpleNamespace(kernel=None, display_pub=SimpleNamespace(publish=outputs.append))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    return outputs


def test_the_note_is_escaped_and_nothing_is_printed(shown, monkeypatch, capsys):
    def printing(said):  # as Python does when pytest is not recording
        sys.stderr.write(warnings.formatwarning(said.message, said.category, "cell.py", 1))

    usual = warnings.formatwarning
    monkeypatch.setattr(warnings, "_showwarnmsg_impl", printing)
    warnings.simplefilter("always")
    warn("'<b>' is odd.")
    (note,) = shown
    assert note["text/plain"] == "SaekitWarning: '<b>' is odd."
    assert "&lt;b&gt;" in note["text/html"]
    assert capsys.readouterr().err == ""
    assert warnings.formatwarning is usual


def test_recording_filters_and_own_displays_come_first(shown):
    with pytest.warns(SaekitWarning, match="recorded"):
        warn("recorded")
    with warnings.catch_warnings(action="ignore"):
        warn("ignored")
    with warnings.catch_warnings(action="error"), pytest.raises(SaekitWarning):
        warn("raised")
    logged = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *said: logged.append(warnings.formatwarning(*said[:4]))
        warn("logged")
    assert "SaekitWarning: logged" in logged[0]
    assert shown == []
