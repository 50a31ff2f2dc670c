"""The heading of a column, such as "Failure rate (per 10⁶ h)", as a key and a unit."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxrare.errors import InvalidInputError, JaxrareError, Place
from jaxrare.formats.system import language
from jaxrare.formats.system.document import Document
from jaxrare.formats.system.values import Value, Values

WHOLE = ("count", "needed", "spares", "repairers", "priority")
FRACTIONS = (
    *("standby", "coverage", "beta", "dormancy", "diagnostic_coverage", "beta_detected"),
    *("fail_to_start", "start_beta", "fail_to_switch"),
)
TIMES = ("mttf", "mttr", "recovery_time", "detection_time", "manual_switch_time")
RATES = ("failure_rate", "repair_rate", "fit", "afr")
NUMBERS = (*WHOLE, *FRACTIONS, *TIMES, *RATES, "capacity", "error_factor")
LISTS = ("depends_on", "repair_depends_on", "duct")
# Columns of notes that name the part where nothing else does, the best first.
STAND_INS = ("equipment", "device", "tag", "description", "item", "id", "type", "part_number")
_ENDINGS = (
    *("notes", "note", "comment", "comments", "remarks", "remark", "source", "reference"),
    *("cost", "price", "description"),
)

_SPELLINGS = {
    "name": "part component part_name component_name item_name equipment_name element",
    "count": "quantity qty no_of_units number_of_units installed qty_installed units_installed "
    "quantity_installed number_installed",
    "needed": "required min_required minimum_required qty_required quantity_required "
    "units_required units_needed number_required no_required min_needed redundancy voting",
    "within": "group",
    "failure_rate": "lambda fail_rate failure_rates hazard_rate failure_frequency failures fpmh "
    "rate_of_failure unit_failure_rate failurerate",
    "fit": "fits fit_rate failures_in_time",
    "afr": "annual_failure_rate annualized_failure_rate annualised_failure_rate",
    "mttf": "mtbf mean_time_to_failure mean_time_between_failures mean_time_between_failure "
    "mean_life",
    "repair_rate": "mu repairs restoration_rate repairrate",
    "mttr": "repair_time mean_repair_time mean_time_to_repair mean_time_to_restore time_to_repair",
    "beta": "beta_factor",
    "error_factor": "ef",
    "unit": "units uom unit_of_measure",
    "notes": " ".join([*_ENDINGS, *STAND_INS]) + " part_no manufacturer supplier vendor no "
    "model location category serial_number",
}
PARTS = {
    **{key: key for key in ("name", "within", "crew", "dormant_when", "common_across", "unit")},
    **{key: key for key in (*NUMBERS, *LISTS[:2], "stock")},
    **{word: key for key, words in _SPELLINGS.items() for word in words.split()},
}
LINKS = {
    **PARTS,
    **dict.fromkeys(("link", "edge", "link_name", "link_id"), "name"),
    **dict.fromkeys(("from", "source", "src", "from_node", "node1", "node_a", "a_end"), "from"),
    **dict.fromkeys(("to", "target", "dst", "destination", "to_node", "node2", "node_b"), "to"),
    **dict.fromkeys(("duct", "ducts", "srlg"), "duct"),
    **dict.fromkeys(("length", "distance", "capacity", "weight"), "notes"),
    **{"b_end": "to", "directed": "directed"},
}
_IMPLIED = {"fit": "fit", "fpmh": "fpmh"}
_GREEK = str.maketrans({"λ": " lambda ", "μ": " mu ", "µ": " mu ", "β": " beta "})
_BRACKETS = str.maketrans("[]{}_", "()() ")
_IDLE = r"per unit|per item|in|pcs|pieces|ea|each|units?|operating|f|occ|events|failures?|repairs?"
_REWRITES = [
    (rf"\b(?:{_IDLE})\b\.?", " "),
    (r"(?<=\d)[, '’](?=000\b|000[a-z])", ""),
    (r"\bh+:mm(?::ss)?", "h"),
    (r"\bfraction\b|\bdecimal\b|\b0 ?(?:-|–|to|\.\.) ?1\b", "100 %"),
    (r"\bper ?cent(?:age)?\b|\bpct\b", "%"),
    (r"\b(thousand|million|billion)s(?: of)?\b", r"\1"),
    (r"(?<![a-z])(?:m ?|mio\.? )(?=h(?:rs?|ours)?\b)", " million "),
    (r"(?<![a-z])k (?=h)", "k"),
    (r"\bp\.a\.?", "per year"),
    (r"(?<![a-z])a\b", "year"),
    (r"(?<![\d.^])\b(10|h|hr|d|y|yr|year) ?[-−–] ?(?=\d)", r"\1^-"),
    (r"(?<=\d) ?x ?(?=10)", "*"),
    (r"(^|[(,] *)[x×*] ?(?=[\de])", r"\1"),
    (r"(?<![\w.])e(?=[-+]?\d)", "1e"),
]


class Column(NamedTuple):
    """What a heading says.

    Attributes:
        key: A part's key, "notes" or "unit"; None where the heading is unknown.
        word: The spelling that named the key.
        scale: The size of its unit, in hours to the `power`.
        power: Of time; 0 for a share; None where no unit, or only a multiple, is given.
        unit: The unit in the language of quantities; empty where it changes nothing.
    """

    key: str | None
    heading: str
    word: str = ""
    scale: float = 1.0
    power: int | None = None
    unit: str = ""


def split(heading: str, known: Mapping[str, str]) -> tuple[str, str]:
    """The longest known spelling that begins a heading, or "", and the rest."""
    text = language.with_carets(heading[:200]).lower().translate(_GREEK)
    text = re.sub(r"^(?:[a-z]\.){2,}[a-z]\b", lambda dotted: dotted[0].replace(".", ""), text)
    words = list(re.finditer(r"[^\W_]+", text))
    if text.strip() == "#":
        return "no", ""
    for count in range(min(len(words), 5), 0, -1):
        word = "_".join(found[0] for found in words[:count])
        if word in known and "%" not in text[: words[count - 1].end()]:
            return word, text[words[count - 1].end() :].lstrip(".:* ").rstrip(":* ")
    return "", text


def read(heading: str, known: Mapping[str, str], place: Place) -> Column:
    """The column of a heading. A known one whose unit is wrong or doubtful is an error."""
    word, rest = split(heading, known)
    key, last = known.get(word), "".join(re.findall(r"\w+", heading.lower())[-1:])
    if last in _ENDINGS and rest and not heading.endswith((")", "]")):
        return Column("notes", heading)
    if key in NUMBERS and rest.strip("_ ") in ("unit", "units") and key not in WHOLE:
        return Column("unit", heading)
    if key not in NUMBERS:
        aside = key == "notes" and word != "no" and re.match(r"_(?:k?m|gbps)$|[(\[]", rest)
        return Column(key if not rest or aside else None, heading, word)
    assert key is not None
    if key == "capacity" and re.fullmatch(r"[\W_]*[kmg](?:w|va)\W*", rest):
        return Column(key, heading, word)  # the load is in the same unit, whichever that is
    try:
        unit = _unit(key, word, _pieces(key, rest, known))
    except JaxrareError as error:
        hint = error.hint or 'Write the unit as in "MTTF (years)" or "Failure rate (per 10^6 h)".'
        raise InvalidInputError(f"the heading '{heading}': {error.cause}", place, hint) from None
    return Column(key, heading, word, *unit)


def _pieces(key: str, rest: str, known: Mapping[str, str]) -> list[str]:
    """Each statement of the unit, in the language of quantities."""
    text = " ".join(rest.translate(_BRACKETS).split())
    if not text:
        return []
    if doubtful := re.search(r"(?<![\d.^])10[369]\b|00'?s\b", text):
        hint = "Write a power as 10^6, and name the unit."
        raise InvalidInputError(f"'{doubtful[0]}' could be a garbled multiple", hint=hint)
    for word in (word for word, its in known.items() if its == key and word not in language.UNITS):
        text = re.sub(rf"\b{word.replace('_', ' ')}\b", " ", text)
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"([/^]|\bper) *\(([^()]*)\)", lambda m: f"{m[1]} {m[2]}", text)
    pieces = [piece.strip() for piece in re.split(r"[(),;=]", text)]
    return [piece for piece in pieces if piece.strip("-–/ ")]


def in_hours(quantity: str | float) -> Value:
    """The value of a quantity that reads no parameter."""
    return Values(Document("", {}), {}, "hours").read(("unit",), quantity)


def _measure(piece: str, wanted: int) -> tuple[float, int | None, str]:
    divided = re.sub(r"^ *per\b", "1 per", piece.replace("/", " per ", 1))
    # As in "MTTR / h", a stroke may only set the unit apart.
    for text in (divided, piece[1:]) if piece.startswith("/") else (divided,):
        try:
            value = in_hours(text)
        except JaxrareError:
            raise InvalidInputError(f"'{piece}' is no unit that jaxrare knows") from None
        if value.power == wanted:
            break
    if value.number <= 0:
        raise InvalidInputError(f"'{piece}' is no unit")
    if (wanted, value.power) == (-1, 1) and value.number >= 1e3 and _is_decade(value.number):
        # "10^6 hours" under a rate can only be what it is counted in.
        return 1 / value.number, -1, f"1 / ({text})"
    return value.number, value.power, text


def _unit(key: str, word: str, pieces: list[str]) -> tuple[float, int | None, str]:
    wanted = 1 if key in TIMES else -1 if key in RATES else 0
    implied = _IMPLIED.get(word) or _IMPLIED.get(key)
    found = [_measure(piece, wanted) for piece in ([implied] if implied else []) + pieces]
    size, power, text = next((each for each in found if each[1]), (1.0, None, ""))
    scale, timed, texts = size, bool(power), [text] if power else []
    for other, its_power, text in found:
        same = math.isclose(other, size) or (not its_power and math.isclose(other * size, 1))
        if timed and same and its_power in (None, power):
            continue  # as in "FIT (1e-9)", it says the same again
        if its_power or scale != size or (size != 1 and _is_decade(size)):
            raise InvalidInputError("it gives two units that do not agree")
        if its_power is None and (other > 1) != (wanted == 1) and other != 1:
            raise InvalidInputError("the multiple could apply to the cells or to the values")
        scale, power = scale * other, power or its_power
        texts.append(text)
    unit = "" if (power, scale) == (None, 1) else " * ".join(f"({text})" for text in texts)
    if key == "afr" and unit and not power:
        return scale / 8760, -1, f"{unit} / year"
    if power not in (None, wanted) or (word in ("failures", "repairs") and power is None):
        kind = {1: "a time", -1: "a rate, such as per year", 0: "no unit of time"}[wanted]
        raise InvalidInputError(f"expected {kind}")
    if key in WHOLE and unit:
        raise InvalidInputError("expected a number of units")
    return scale, power, unit


def _is_decade(size: float) -> bool:
    return math.isclose(math.log10(size), round(math.log10(size)), abs_tol=1e-9)
