"""Which files the label options, the filter file and a Stats Model's Input select."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_app.errors import DataError, UsageError, suggestion
from bids_app.formats.text import read_json
from bids_app.inputs.discovery.layout import entity_keys, plain_value
from bids_app.inputs.discovery.tasks import joined_parts
from bids_app.settings import DataSettings

_ANY = "*"
_ANATOMY = ("t1w", "anat")
# fMRIPrep's other sections, so that the file given to it can be given here too.
_UNUSED_SECTIONS = ("fmap", "sbref", "flair", "t2w", "roi", "pet", "asl")
_ALWAYS = {"datatype": ("func", "anat"), "suffix": ("bold", "T1w")}

Query = dict[str, frozenset[str | None]]  # the values that an entity may have; None is absent


def parse_query(raw: object, source: str) -> Query:
    """A pybids query, such as ``{"acquisition": "mb4", "run": [1, 2], "echo": null}``."""
    if not isinstance(raw, dict):
        raise UsageError(f'{source} must map entities to values, such as {{"run": [1, 2]}}.')
    keys, query = entity_keys() | {"extension": "extension"}, {}
    for name, value in raw.items():
        values = value if isinstance(value, list) else [value]
        if name in _ALWAYS and all(item in _ALWAYS[name] for item in values):
            continue
        if name not in keys:
            raise UsageError(f"{source} cannot select by {name!r}. {suggestion(name, keys)}")
        if not values or any(isinstance(item, bool | list | dict) for item in values):
            raise UsageError(f"{source}: {name!r} takes labels, null or '*'; got {value!r}.")
        query[keys[name]] = frozenset(_value(keys[name], item) for item in values)
    return query


def _value(key: str, item: Any) -> str | None:
    if item is None:
        return None
    text = str(int(item) if isinstance(item, float) and item.is_integer() else item).strip()
    if key == "extension":
        return "." + text.lstrip(".")
    return plain_value(key, text.removeprefix(f"{key}-"))


def _allows(values: frozenset[str | None], value: str | None) -> bool:
    return value in values or (value is not None and _ANY in values)


def _matches(query: Query, entities: Mapping[str, str], *, keep_lacking: bool = False) -> bool:
    return all(
        _allows(values, entities.get(key))
        or (key == "task" and values.issuperset(joined_parts(entities.get(key, ""))))
        or (keep_lacking and key not in entities)
        for key, values in query.items()
    )


@dataclass(frozen=True)
class Selection:
    labels: Query  # as the BIDS execution draft has it, a file that lacks the entity is kept
    series: tuple[Query, ...]
    anatomy: Query
    space: str | None

    def takes_series(self, entities: Mapping[str, str]) -> bool:
        by_label = _matches(self.labels, entities, keep_lacking=True)
        return by_label and all(_matches(query, entities) for query in self.series)

    def takes_anatomy(self, entities: Mapping[str, str]) -> bool:
        # fMRIPrep leaves out the entities in which the images that it merged differ.
        return _matches(self.anatomy, entities, keep_lacking=True)

    def takes_participant(self, label: str) -> bool:
        return all(_allows(query["sub"], label) for query in self.series if "sub" in query)

    def asked(self, key: str) -> set[str]:
        """The values of an entity that were asked for by name."""
        queries = (self.labels, *self.series)
        return {v for query in queries for v in query.get(key, ()) if v and v != _ANY}


def make_selection(data: DataSettings, model_input: Query | None = None) -> Selection:
    given = {"ses": data.sessions, "task": data.tasks, "run": data.runs}
    labels = {key: frozenset(_value(key, v) for v in own) for key, own in given.items() if own}
    series, anatomy = [model_input or {}], {}
    if data.filter_file:
        try:
            sections = read_json(data.filter_file, exact_text=True)
        except DataError as error:
            raise UsageError(str(error)) from error
        for name, raw in sections.items():
            source = f"{data.filter_file}, section {name!r},"
            if name.casefold() == "bold":
                series.append(parse_query(raw, source))
            elif name.casefold() in _ANATOMY:
                anatomy = parse_query(raw, source)
            elif name.casefold() not in _UNUSED_SECTIONS:
                raise UsageError(
                    f'{source} is not known. Put filters for the series under "bold" and for the '
                    'surfaces under "t1w", such as {"bold": {"acquisition": "mb4"}}.'
                )
    return Selection(labels, tuple(series), anatomy, data.space)
