"""`--set dotted.key=value`."""

import copy
from typing import Any

from vrcli.config.decoding import tidy
from vrcli.config.document import Document
from vrcli.config.reading import read_yaml
from vrcli.errors import ConfigError, Key


def apply_override(document: Document, text: str) -> None:
    """Lists are indexed from 1, as everywhere in a config."""
    shown = text if len(text) <= 80 else text[:79] + "…"
    try:
        dotted, equals, given = tidy(text).partition("=")
        parts = [part.strip() for part in dotted.split(".")]
        if not equals or not all(parts):
            raise ConfigError("expected dotted.key=value", "For example, --set parameters.sigma=0.3.")
        holder, key = _walk(document.data, parts)
        if isinstance(holder, dict) and key[-1] not in holder:
            document.added.add(key)
        holder[key[-1]] = document.plain(read_yaml(given), key)
    except ConfigError as error:
        error.location = f"--set {shown}"
        raise
    kept = {other: earlier for other, earlier in document.overridden.items() if other[: len(key)] != key}
    document.overridden = kept | {key: shown}


def _walk(data: dict[str, Any], parts: list[str]) -> tuple[Any, Key]:
    """The mapping or list that holds the key, made on the way if it is missing, and the whole key."""
    holder: Any = data
    key: Key = ()
    while True:
        step, parts = _step(holder, parts, key)
        key = (*key, step)
        if not parts:
            return holder, key
        if isinstance(holder, dict):
            if holder.get(step) is None:
                # To change one option of the basis that an estimator inherits, start from that basis.
                holder[step] = copy.deepcopy(data.get("basis") or {}) if key[2:] == ("basis",) else {}
            elif key == ("estimators",):
                holder[step] = by_label(holder[step])
        holder = holder[step]


def _step(holder: Any, parts: list[str], key: Key) -> tuple[str | int, list[str]]:
    if isinstance(holder, dict):
        # A label may hold dots of its own.
        dotted = (length for length in range(min(len(parts), 8), 1, -1) if ".".join(parts[:length]) in holder)
        length = next(dotted, 1)
        return ".".join(parts[:length]), parts[length:]
    if not isinstance(holder, list):
        raise ConfigError(f"this is a single value, with no '{parts[0]}' in it", "Set it as a whole.", key)
    positions = {str(position + 1): position for position in range(len(holder))}
    if parts[0] not in positions:
        raise ConfigError(f"this list has no item '{parts[0]}'", f"Its items are 1 to {len(holder)}.", key)
    return positions[parts[0]], parts[1:]


def by_label(estimators: Any) -> Any:
    """`smc` and `[smc, mlmc]` are short for blocks with no options."""
    labels = [estimators] if isinstance(estimators, str) else estimators
    if isinstance(labels, list) and all(isinstance(label, str) for label in labels):
        return {label: {} for label in labels}
    return estimators
