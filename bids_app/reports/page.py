"""HTML from the templates, and the guard that keeps one failed figure from costing the rest."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from bids_app.geometry.structure import SUBCORTEX
from bids_app.reports.definitions import term_name
from bids_app.wording import counted, listed, numbered, structure_name

log = logging.getLogger(__name__)

SIDES = {"L": "Left", "R": "Right"}
STRUCTURES = {"L": "Left cortex", "R": "Right cortex", SUBCORTEX: "Subcortex"}


def part_name(name: str) -> str:
    """A CIFTI structure in words: PUTAMEN_LEFT is the Left putamen."""
    return structure_name(name).capitalize()


def number(value: float | None, digits: int = 3, like: float | None = None) -> str:
    """``value`` with the decimals that give it, or ``like``, ``digits`` significant digits."""
    if value is None or not math.isfinite(value):
        return "n/a"
    size = float(f"{abs(like or value):.{digits}g}")
    if size and not 1e-4 <= size < 1e9:
        text = f"{value:.{digits - 1}e}"
    else:
        decimals = digits - 1 - math.floor(math.log10(size)) if size else 0
        text = f"{value:z,.{max(decimals, 0)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def short(value: float) -> str:
    """A round number, such as a setting or the end of an axis, without trailing zeros."""
    return f"{value + 0.0:g}".replace("-", "\N{MINUS SIGN}")


def options(text: str) -> Markup:
    """``text`` with each option's name kept on one line."""
    return Markup(
        re.sub(r"(?<![\w-])--\w[\w-]*", r'<span class="nowrap">\g<0></span>', str(escape(text)))
    )


def fixed(value: float) -> str:
    return f"{value:z.2f}".replace("-", "\N{MINUS SIGN}")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_app.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, short=short, fixed=fixed)
    environment.filters.update(structure=STRUCTURES.get, part=part_name)
    environment.filters.update(counted=counted, listed=listed, numbered=numbered, options=options)
    environment.filters.update(term_name=term_name)
    environment.globals["asset"] = _asset
    return environment


def _asset(name: str) -> Markup:
    return Markup(files("bids_app.reports").joinpath("templates", name).read_text("utf-8"))


def render(template: str, **context: Any) -> Markup:
    """Fill a template. Whatever is not already ``Markup`` is escaped."""
    return Markup(_environment().get_template(f"{template}.html").render(context))


@dataclass(frozen=True)
class Finding:
    """A line of the summary at the top of a report."""

    about: str  # such as a contrast's name
    text: str  # what was found, in a phrase
    is_found: bool  # false for "nothing" or "undecided", which are printed less boldly


@dataclass(frozen=True)
class Section:
    """A part of a report, under a heading of its own."""

    title: str
    body: Markup
    subtitle: str = ""
    findings: Sequence[Finding] = ()  # they stand in the summary, linked to this section
    concerns: Sequence[str] = ()  # they stand among the warnings


@dataclass
class Guard:
    """Makes the parts of one page, and remembers those that failed."""

    _lost: dict[str, list[str]] = field(default_factory=dict)  # by cause
    _latest: str = ""

    @property
    def failures(self) -> list[str]:
        """One message for each cause, as one lost file can cost many figures."""
        return [
            _failure(f"{first} and {counted(len(more), 'more part')}" if more else first, cause)
            for cause, (first, *more) in self._lost.items()
        ]

    def attempt(self, what: str, make: Callable[..., Any], *arguments: Any) -> Any:
        """The result of ``make``; or None if it fails, which is logged and remembered."""
        try:
            return make(*arguments)
        except Exception as error:  # whatever the cause, the other parts are still worth having
            cause = str(error) or repr(error)
            self._latest = _failure(what, cause)
            if cause not in self._lost:
                log.warning("%s", self._latest)
                log.debug("The cause:", exc_info=True)
            self._lost.setdefault(cause, []).append(what)
            return None

    def figure(self, what: str, draw: Callable[..., Markup], *arguments: Any) -> Markup:
        """The HTML from ``draw``, or a note to stand in its place."""
        drawn = self.attempt(what, draw, *arguments)
        return self.note() if drawn is None else drawn

    def note(self) -> Markup:
        """What stands in the place of the part that failed last."""
        return Markup('<p class="failed">{}</p>').format(self._latest)


def _failure(what: str, cause: str) -> str:
    return f"The report could not show {what}: {cause}"
