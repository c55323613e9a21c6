"""A saved file as JSON text, and the checks that need no knowledge of what it means."""

import json
import math
from hashlib import sha256
from typing import NoReturn

import msgspec

from machines.exchange.saved.limits import MOST_BYTES
from machines.exchange.saved.records import FORMAT, VERSION, SavedFile


def encoded(file: SavedFile) -> bytes:
    """One line for each formula, wire or value, so that two versions of a model can be compared."""
    content = msgspec.to_builtins(file)
    header = {"format": FORMAT, "version": VERSION, "checksum": checksum(content)}
    members = (
        f" {json.dumps(key)}: {_laid_out(value, ' ', True)}" for key, value in (header | content).items()
    )
    text = "{\n" + ",\n".join(members) + "\n}\n"
    _check_size(len(text))
    return text.encode("ascii")


def _laid_out(value: object, indent: str, is_open: bool = False) -> str:
    """JSON on one line, but for machines, lists of records and an `is_open` object, which take several."""
    inner = indent + " "
    if isinstance(value, dict) and value and (is_open or _is_large(value)):
        lines = [f"{inner}{json.dumps(key)}: {_laid_out(each, inner)}" for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _laid_out(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value)


def _is_large(record: dict[str, object]) -> bool:
    """Whether an object is a machine, or holds one."""
    is_machine = record.get("kind") in ("box", "composite")
    return is_machine or record.get("format") == FORMAT or "with_age_ports" in record


def checksum(content: dict[str, object]) -> str:
    """Of the content and not of the bytes, which change with line endings and indentation."""
    rest = {key: value for key, value in content.items() if key != "checksum"}
    return sha256(json.dumps(rest, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def decoded(data: bytes) -> SavedFile:
    """Parse a file, and check its version, its fields and its checksum."""
    _check_size(len(data))
    try:
        content = json.loads(data, object_pairs_hook=_members, parse_constant=_refuse, parse_float=_finite)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be a saved model.") from None
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        hint = " For SBML, use from_sbml." if data.lstrip().startswith(b"<") else ""
        raise ValueError(f"it is not JSON, or is truncated ({error}).{hint}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'it is not a saved model: it lacks "format": "{FORMAT}".')
    version = content.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ValueError(
            f"it has version {version} of the format, which is newer than this release's, {VERSION}. "
            "Upgrade wiredyn."
        )
    try:
        file = msgspec.convert(content, SavedFile)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be a saved model.") from None
    except msgspec.ValidationError as error:
        raise ValueError(f"it does not follow the format: {error!s:.300}.") from None
    if file.checksum not in (None, checksum(content)):
        raise ValueError(
            "it was edited or damaged after it was saved, as its checksum does not match. "
            'If you meant to change it, delete its line "checksum".'
        )
    return file


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it is too large: the limit is {MOST_BYTES // 2**20} MB.")


def _members(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build a JSON object. Python's parser would silently keep the last of two equal keys."""
    members = dict(pairs)
    if len(members) < len(pairs):
        seen = set[str]()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"it has the key {key!r:.80} twice in one object.")
            seen.add(key)
    return members


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _refuse(text: str) -> NoReturn:
    raise ValueError(
        f'it holds {text:.40}, which is no finite number. The format has "inf", "-inf" and "nan".'
    )
