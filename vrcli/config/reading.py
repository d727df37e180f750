"""YAML text → a tree of values with their lines.

The tree is built here from the parser's events, and not by PyYAML's composer and constructor: those recurse
without bound, keep the last of two equal keys, and read `010` as eight, `no` as false and `1e-3` as text.
"""

import json
import math
import re
from typing import Any, NamedTuple

import yaml

from vrcli import limits
from vrcli.config.comprehensions import quote_comprehensions
from vrcli.config.slips import check_braces, check_brackets, explain
from vrcli.errors import ConfigError

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_WHOLE = re.compile(r"[-+]?[0-9]{1,100}")
_DECIMAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
_TAGS = {
    None,
    *_TEXT_TAGS,
    *(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "null", "map", "seq")),
}
# JSON escapes a character such as 𝜎 in two halves, which YAML does not allow.
_SURROGATE_PAIR = re.compile(r"\\u[dD][89abAB][0-9a-fA-F]{2}\\u[dD][c-fC-F][0-9a-fA-F]{2}")
_CURLY_QUOTED = re.compile("[“„‘](.*)[”“’]")


class Item(NamedTuple):
    """`value` is a scalar, a list of items or a dict of them. An alias shares its anchor's value.

    `text` is a scalar as it was written; `has_anchor` says whether an anchor is defined in the item.
    """

    value: Any
    line: int
    text: str = ""
    has_anchor: bool = False


def read_yaml(text: str) -> Item:
    try:
        return _read(text)
    except ConfigError:
        if (quoted := quote_comprehensions(_SURROGATE_PAIR.sub(_one_escape, text))) == text:
            raise
    return _read(quoted)


def _one_escape(pair: re.Match[str]) -> str:
    character = json.loads(f'"{pair[0]}"')
    return f"\\U{ord(character):08x}"


def _read(text: str) -> Item:
    try:
        return _Composer(text).document()
    except yaml.MarkedYAMLError as error:
        if "nesting" in str(error.problem) and error.problem_mark:
            raise too_deep(error.problem_mark.line + 1) from None
        raise explain(error, text) from None


def scalar(text: str) -> Any:
    """The meaning of an unquoted scalar."""
    if _WHOLE.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    if quoted := _CURLY_QUOTED.fullmatch(text):
        return quoted[1]
    return _WORDS.get(text.lower(), text)


def too_deep(line: int = 0) -> ConfigError:
    return ConfigError(f"the nesting is over the limit of {limits.CONFIG_NESTING} levels", line=line)


def too_many(line: int = 0) -> ConfigError:
    cause = f"with its aliases expanded, the config is over the limit of {limits.CONFIG_VALUES:,} values"
    return ConfigError(cause, line=line)


class _Composer:
    def __init__(self, text: str) -> None:
        self.events = yaml.parse(text, _Parser)
        self.anchors: dict[str, Item] = {}
        self.values = 0

    def document(self) -> Item:
        found = Item(None, 1)
        for event in self.events:
            if isinstance(event, yaml.NodeEvent) and (item := self.item(event, 0)).value is not None:
                if found.value is not None:
                    raise ConfigError(
                        "a second YAML document starts", "Keep one study in a file.", line=item.line
                    )
                found = item
        return found

    def spend(self, values: int, line: int) -> None:
        self.values += values
        if self.values > limits.CONFIG_VALUES:
            raise too_many(line)

    def item(self, event: Any, depth: int) -> Item:
        line = event.start_mark.line + 1
        self.spend(1, line)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                fix = f"Define &{event.anchor} before it; or, if * is a product, keep it off a line's start."
                raise ConfigError(f"the alias *{event.anchor} has no finished anchor", fix, line=line)
            return self.anchors[event.anchor]._replace(line=line, has_anchor=False)
        if event.tag not in _TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise ConfigError(f"the tag {tag} is not allowed", "A config is plain data.", line=line)
        if isinstance(event, yaml.ScalarEvent):
            is_text = event.tag in _TEXT_TAGS or (event.style and not event.tag)
            item = Item(event.value if is_text else scalar(event.value), line, event.value)
        else:
            item = self.collection(event, line, depth)
        if event.anchor:
            item = self.anchors[event.anchor] = item._replace(has_anchor=True)
        return item

    def collection(self, start: Any, line: int, depth: int) -> Item:
        if depth >= limits.CONFIG_NESTING:
            raise too_deep(line)
        events, items = [], []
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            events.append(event)
            items.append(self.item(event, depth + 1))
        is_mapping = isinstance(start, yaml.MappingStartEvent)
        if start.flow_style:
            (check_braces if is_mapping else check_brackets)(events)
        value = self.mapping(items) if is_mapping else items
        return Item(value, line, has_anchor=any(item.has_anchor for item in items))

    def mapping(self, items: list[Item]) -> dict[str, Item]:
        own: dict[str, Item] = {}
        merged: dict[str, Item] = {}
        for key, item in zip(items[0::2], items[1::2], strict=True):
            if isinstance(key.value, list | dict):
                raise ConfigError("a key must be a name", "Check the brackets and colons.", line=key.line)
            name = key.value if isinstance(key.value, str) else key.text
            if name == "<<":
                merged = self.merge(item) | merged
            elif name in own:
                cause = f"duplicate key '{name}', first given on line {own[name].line}"
                raise ConfigError(cause, "Keep one.", line=key.line)
            else:
                own[name] = item._replace(line=key.line)
        return merged | own

    def merge(self, item: Item) -> dict[str, Item]:
        merged: dict[str, Item] = {}
        for source in item.value if isinstance(item.value, list) else [item]:
            if not isinstance(source.value, dict):
                raise ConfigError("<< merges only mappings", "Write <<: *anchor.", line=item.line)
            self.spend(1 + len(source.value), item.line)
            for name, value in source.value.items():
                merged.setdefault(name, value)
        return merged
