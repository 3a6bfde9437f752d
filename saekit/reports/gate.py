"""Whether a release may be published, and what its pages say when it may not."""

from markupsafe import Markup

from saekit.core.messages import SaekitError
from saekit.core.origin import Origin
from saekit.reports.sections import blocks
from saekit.reports.sections.content import Content

#: The class of the box that gives the reason, by which a release finds it in an edited annex.
REASON = "sae-reason"


def checked_reason(reason: object) -> str:
    """A reason for publishing, or "" if none is given."""
    if reason is not None and not (isinstance(reason, str) and any(map(str.isalpha, reason))):
        raise SaekitError(
            "reason_to_publish must tell readers, in a sentence or two, why the estimates are "
            f"published although they fail validation; it is {reason!r}.",
            option="reason_to_publish",
        )
    return " ".join((reason or "").split())


def stamp(content: Content) -> str:
    """The warning for every page, sheet and figure. It is empty for a sound and final run."""
    warnings = []
    if content.failed:
        warnings.append("gate.overruled" if content.reason_to_publish else "gate.failed")
    if Origin.of(content.given).is_draft:
        warnings.append("gate.draft")
    return " · ".join(map(content.say, warnings))


def reason_box(content: Content) -> Markup:
    """The office's reason for publishing estimates that fail, as the annex prints it."""
    if not (content.failed and content.reason_to_publish):
        return blocks.NOTHING
    box = blocks.callout(content.say("gate.reason"), content.reason_to_publish)
    return blocks.tag("div", box, kind=REASON)
