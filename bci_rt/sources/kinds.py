"""What is brain signal: one rule for the channels of files and streams, by the words in their type, unit and label."""

import re

from bci_rt.text import canonical

_BRAIN = re.compile(
    r".*(eeg|ecog|lfp)|dbs|mua|neural|brain|ephys|electrophysiology|meg(mag|gradaxial|gradplanar)?|mag|grad"
)
_VAGUE = re.compile(
    r"|n|a|na|none|unknown|undefined|generic|signals?|data|raw|voltage|exg|electrodes?|amp(lifier)?|biosignals?"
)

# Words that no electrode is named by, wherever they stand.
_WORDS = {
    "a muscle": r".*emg.*|chin|submental|[bt]r?iceps|deltoid|flexor|extensor",
    "the heart": r"(?!p?recg).*e[ck]g.*|ppg|pleth?.*|pulse?|heart.*|hrv|bvp",  # PreCG is the precentral gyrus
    "the eyes": r".*eog.*|[hv]eo[lrud]?|eyetrack.*|eyegaze|gaze.*|pupil.*",
    "another sensor": r"resp.*|breath.*|airflow|snore|thermistor|temperature|osat|oxi?met.*|gsr|f?nirs.*|ergo"
    r"|accel.*|acc[xyz]|gyro.*|gyr[xyz]|magn.*|mag[xyz]|mocap|motion|orientation|quat.*|joystick|.*glove|cursor.*"
    r"|audio|sound|microphone|photic|photo.*|diode|video|pressure",
    "codes": r".*trig(ger)?s?|.*markers?|mkr|trg|events?|evt|status|stimul(us|i)|annotations?|ttl|sync.*|digital|digin"
    r"|keyboard|buttons?|uppt",
    "bookkeeping": r".*counter|.*timestamps?|.*clock|sclk|sequence|packets?|package|interpolated?|battery|rssi"
    r"|(raw)?cq|quality|validation|impedances?|checksum|vdd",
    "an auxiliary input": r"aux|auxiliary|misc|analog|ainp|u?adc|dac",
    "nothing": r"unused|dummy|empty|spare",
}
# The rest could name an electrode by its place or purpose, so they count only where nothing says that it is one.
_WEAK_WORDS = {
    "a muscle": r"[lr]?legs?",
    "the heart": r"mcg|beat|ibi",
    "the eyes": r"erg|eyes?",
    "another sensor": r"eda|hb[or]|imu|position|force|light|mic|chest|thorax|abdo(men)?|nasal|c?flow|ptaf|effort|xyz",
    "codes": r"marks?|stim|cues?|din|dio|dig|dout|labels?|targets?|class|state|code",
    "bookkeeping": r"count|(up)?time|ticks|n?samples?|index|frame|epoch|hsi|func|serial|bursts|suppr",
    "an auxiliary input": r"other",
    "nothing": r"gnd|ground|drl|cms|vref|reference",
}
_LABELS = {  # whole ones, as words and numbers: ACC1 lies in the cingulate, and LOC4 in the occipital lobe
    "the eyes": r"(loc|roc|luc|rlc)( [am] [12])?",
    "the heart": r"hr|pr|rate",
    "another sensor": r"(.* )?(acc|gyr|mag|pos)( \d+)? [xyz]\b.*|[xyz] dir"
    r"|acc|temp( [a-z]+)*|thor|abd|co 2( wave)?|mot q \d",
    "codes": r"sti( \d{3})?|di",
    "bookkeeping": r"sample( (number|num|no|id))?|seq|(eq|pow) [a-z].*",
    "an auxiliary input": r"dc( \d+( dc)?)?",
    "nothing": r"|nc|n c|n a|none|null|not used|off|ref|0 v",
}
_OTHER_STREAMS = {
    "another sensor": r"acc|accel.*|gyro.*|mag|imu|force|mouse|eyelink|impedances?|aux|fft|psd|bands?|(band)?power"
}
_GASES = re.compile(r"\b(s[ap]|etc)o2")
_INTRACRANIAL = re.compile(r"ecog|[is]eeg|lfp|dbs")
_DRESSING = re.compile(
    r"^(pol|eeg) +(?=\S)|(?<=\w)-(v?ref|reference|le|gnd|ground|cms)$", re.IGNORECASE
)  # of clinical exports
_NIHON_KOHDEN = re.compile(r"POL (E|\$.*|BP\d)")  # its own references and bipolar inputs
_TYPES = re.compile(  # of BIDS, MNE and XDF, that have none of the words above
    r"meg(ref|other).*|ref|hlu|fiterr|pd|temp|acc|bio|chpi|syst|exci|ias|gof|dipole|ornt|pos|vel|angaccel|jntang"
    r"|latency|control|feedback"
)
_UNITS = re.compile(
    r"[mμun]?s|(milli|micro)?sec(ond)?s?|k?hz|[br]pm|%|percent|[cm]?m|(milli|centi)?met(er|re)s?|m?g|kg|lbs?|nm?|newtons?"
    r"|(deg|rad|°).*|dps|celsius|k|[km]?(ohms?|ω)|(micro)?siemens|mmhg|cmh2o|k?pa|mbar|lu?x|db.*|m?l|[mμu]a|[μu]t|m?w"
    r"|boolean|pixels?|px|.+/(s|min|hz?|l).*|.*v\^?2"
)


def objection(label: str, kind: str = "", unit: str = "") -> str | None:
    """Return why a channel is not brain signal, if so. Some writers type them all as EEG, so that proves nothing."""
    kind = canonical(kind)
    if not is_brain(kind) and (_meaning(kind, _WORDS, _WEAK_WORDS) or any(map(_TYPES.fullmatch, _words(kind)))):
        return f"typed as {kind}"
    if _UNITS.fullmatch(canonical(unit).replace(" ", "")):
        return f"measured in {unit}"
    bare = _DRESSING.sub("", label.strip())
    meaning = _meaning(bare, _WORDS) or ("another sensor" if _GASES.search(canonical(bare)) else None)
    if not meaning and not _INTRACRANIAL.search(canonical(label)):
        whole = " ".join(re.findall(r"[^\W\d_]+|\d+", canonical(bare)))
        if kind == "eeg" or not is_brain(kind):
            meaning = next((each for each, pattern in _LABELS.items() if re.fullmatch(pattern, whole)), None)
            meaning = meaning or _meaning(bare, _WEAK_WORDS) or ("nothing" if _NIHON_KOHDEN.fullmatch(label) else None)
        elif " " not in whole:  # a writer may type all its channels alike
            meaning = _meaning(bare, _WEAK_WORDS) if whole else "nothing"
    return meaning and f"labelled as {meaning}"


def is_brain(kind: str) -> bool:
    """Whether a declared type, of a channel or a stream, says brain signal and nothing else."""
    words = _words(canonical(kind))
    return any(map(_BRAIN.fullmatch, words)) and not _meaning(kind, _WORDS) and "ref" not in words


def may_be_source(name: str, kind: str) -> bool:
    """Whether a stream may be taken for the signal without being named: its type says so, or says nothing."""
    words, named = _words(canonical(kind)), _meaning(name, _WORDS, _OTHER_STREAMS)
    if is_brain(kind):  # some writers type all their streams as EEG, and an amplifier's name may list its extras
        alone = _meaning(name, _OTHER_STREAMS) and not is_brain(name)
        return not alone and not _meaning(kind, _OTHER_STREAMS)
    return all(map(_VAGUE.fullmatch, words)) and named in (None, "bookkeeping", "nothing")


def carries_codes(name: str) -> bool:
    """Whether a label, or a stream's type, says so."""
    return objection(name) == "labelled as codes"


def is_electric(label: str, kind: str) -> bool:
    """Whether a channel carries a voltage of the body."""
    return objection(label, kind) is None or bool(re.search(r"e[ckmo]g", canonical(f"{kind} {label}")))


def _meaning(text: str, *tables: dict[str, str]) -> str | None:
    words = [*_words(canonical(text)), *_words(canonical(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)))]
    for meaning, pattern in (entry for table in tables for entry in table.items()):
        if any(re.fullmatch(pattern, word) for word in words):
            return meaning
    return None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)
