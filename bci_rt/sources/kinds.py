"""What is brain signal: one rule for the channels of files and streams, by the words in their type, unit and label."""

import re

from bci_rt.text import canonical

_BRAIN = re.compile(r".*(eeg|ecog|lfp)|dbs|mua|neural|brain|ephys|meg(mag|gradaxial|gradplanar)?|mag|grad")
_VAGUE = re.compile(r"|n|a|na|none|unknown|undefined|generic|signals?|data|raw|voltage|exg|electrodes?")

# Words that no electrode is named by, wherever they stand.
_WORDS = {
    "a muscle": r".*emg.*|chin|submental",
    "the heart": r".*e[ck]g.*|mcg|ppg|pleth.*|plet|pulse|heart.*|bvp",
    "the eyes": r".*eog.*|erg|eye.*|gaze.*|pupil.*",
    "another sensor": r"resp.*|breath.*|airflow|snore|thermistor|temperature|osat|oxi?met.*|gsr|eda|f?nirs.*|hb[or]"
    r"|accel.*|acc[xyz]|gyr.*|magn.*|mag[xyz]|imu|mocap|motion|position|orientation|quat.*|force|joystick|glove"
    r"|audio|sound|microphone|photic|photo.*|diode|light|video",
    "codes": r".*trig(ger)?s?|.*markers?|marks?|events?|status|stim|stimulus|stimuli|annotations?|ttl|sync.*|cues?"
    r"|digital|digin|keyboard|buttons?",
    "bookkeeping": r".*counter|count|.*timestamps?|time|.*clock|index|sequence|packets?|package|interpolated?|battery"
    r"|rssi|quality|validation|impedances?|checksum",
    "an auxiliary input": r"aux|auxiliary|misc|other|analog|ainp|adc|dac",
    "nothing": r"unused|dummy|empty|spare|gnd|ground",
}
# Whole labels. With a number, or typed as intracranial, these could be electrodes: ACC1 lies in the cingulate.
_LABELS = {
    "the eyes": r"[lr]oc",
    "the heart": r"hr|pr",
    "another sensor": r"(acc|mag|pos)( [xyz]\b.*)?|temp( [a-z]+)*|chest|thor(ax)?|abd(omen)?|flow|mic",
    "codes": r"sti \d{3}",
    "bookkeeping": r"sample( (number|num|id))?|seq|cq .*",
    "an auxiliary input": r"dc \d+",
    "nothing": r"|nc|n c|n a|none|null|not used|off|ref",
}
_GASES = re.compile(r"\b(s[ap]|etc)o2")
_TYPES = re.compile(  # of BIDS, MNE and XDF, that have none of the words above
    r"meg(ref|other).*|ref|hlu|fiterr|pd|temp|acc|bio|chpi|syst|exci|ias|gof|dipole|ornt|pos|vel|angaccel|jntang"
    r"|latency|control|feedback"
)
_UNITS = re.compile(
    r"[mμun]?s|(milli|micro)?sec(ond)?s?|k?hz|bpm|%|percent|[cm]?m(/s.*)?|(milli|centi)?met(er|re)s?.*|m?g|kg|n|nm|newtons?"
    r"|(deg|rad|°).*|dps|celsius|[km]?(ohms?|ω)|(micro)?siemens|mmhg|k?pa|mbar|lu?x|db.*|l/min|boolean|pixels?|px"
)


def objection(label: str, kind: str = "", unit: str = "") -> str | None:
    """Return why a channel is not brain signal, if so. Some writers type them all as EEG, so that proves nothing."""
    kind = canonical(kind)
    if not is_brain(kind) and (_meaning(kind) or any(map(_TYPES.fullmatch, _words(kind)))):
        return f"typed as {kind}"
    if _UNITS.fullmatch(canonical(unit).replace(" ", "")):
        return f"measured in {unit}"
    bare = re.sub(r"(?i)^(pol|eeg) +(?=\S)|(?<=\w)-(ref|le)$", "", label.strip())  # as clinical exports dress them
    meaning = _meaning(bare)
    if not meaning and (kind == "eeg" or not is_brain(kind)):
        whole = " ".join(re.findall(r"[^\W\d_]+|\d+", canonical(bare)))
        meaning = next((meaning for meaning, pattern in _LABELS.items() if re.fullmatch(pattern, whole)), None)
        if label.startswith("POL ") and (bare == "E" or bare.startswith("$")):  # Nihon Kohden's own references
            meaning = "nothing"
    return meaning and f"labelled as {meaning}"


def is_brain(kind: str) -> bool:
    """Whether a declared type, of a channel or a stream, says brain signal and nothing else."""
    words = _words(canonical(kind))
    return any(map(_BRAIN.fullmatch, words)) and not _meaning(kind) and "ref" not in words


def may_be_source(name: str, kind: str) -> bool:
    """Whether a stream may be taken for the signal without being named: its type says so, or says nothing."""
    if is_brain(kind):
        return canonical(kind) != "mag"  # as a stream, that is a compass
    return all(map(_VAGUE.fullmatch, _words(canonical(kind)))) and not objection(name)


def carries_codes(kind: str) -> bool:
    return _meaning(kind) == "codes"


def is_electric(label: str, kind: str) -> bool:
    """Whether a channel carries a voltage of the body."""
    return objection(label, kind) is None or bool(re.search(r"e[ckmo]g", canonical(f"{kind} {label}")))


def _meaning(text: str) -> str | None:
    words = [*_words(canonical(text)), *_words(canonical(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)))]
    for meaning, pattern in _WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return meaning
    return "another sensor" if _GASES.search(canonical(text)) else None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)
