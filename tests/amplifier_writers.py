"""Small files of the amplifiers' formats, laid out byte by byte as their specifications describe."""

import struct

import numpy as np

_DATE = struct.pack("<8H", 2020, 1, 3, 1, 12, 0, 0, 0)


def nsx(path, channels, period, packets, version=(2, 3), clock=30_000):
    """`channels` are (label, largest value, unit), for a count of 32764. `packets` are (timestamp, counts)."""
    content = struct.pack(
        "<8s2BI16s256sII16sI",
        b"BRSMPGRP" if version[0] == 3 else b"NEURALCD",
        *version,
        314 + 66 * len(channels),
        b"group",
        b"",
        period,
        clock,
        _DATE,
        len(channels),
    )
    for number, (label, top, unit) in enumerate(channels, 1):
        ranges = -32764, 32764, -top, top
        content += struct.pack("<2sH16s2B4h16s20x", b"CC", number, label.encode(), 1, number, *ranges, unit.encode())
    for stamp, counts in packets:
        content += struct.pack("<BQI" if version[0] == 3 else "<BII", 1, stamp, len(counts))
        content += counts.astype("<i2").tobytes()
    path.write_bytes(content)
    return path


def nev(path, events, version=(2, 3), clock=30_000):
    """Each event is (timestamp, comment), or (timestamp, (reason, parallel port, *SMA inputs))."""
    name = b"BREVENTS" if version[0] == 3 else b"NEURALEV"
    content = struct.pack("<8s2BH4I16s288xI", name, *version, 1, 336 + 64, 104, clock, 30_000, _DATE, 2)
    content += struct.pack("<8sH2BHH2h2BH8x", b"NEUEVWAV", 1, 1, 1, 250, 0, 0, 0, 0, 2, 48)
    content += struct.pack("<8sH16s6x", b"NEUEVLBL", 1, b"G1")
    for stamp, what in events:
        packet = struct.pack("<Q" if version[0] == 3 else "<I", stamp)
        if isinstance(what, str):
            packet += struct.pack("<HBBI", 0xFFFF, 1, 0, 0) + what.encode("utf-16-le")
        else:
            packet += struct.pack(f"<HBx{len(what) - 1}H", 0, *what)
        content += packet.ljust(104, b"\0")
    path.write_bytes(content)


def trc(path, channels, counts, rate, pieces=(), triggers=(), notes=(), version=4):
    """`channels` are (label, code of the unit), at 3200 / 32768 of it per count. `pieces` are (time, sample)."""
    electrodes = b"".join(
        struct.pack("<2B6s6s5ih8xH", 1, 0, label.encode(), b"G2", 0, 65535, 32768, -3200, 3200, unit, 1).ljust(
            128, b"\0"
        )
        for label, unit in channels
    )
    zones = dict.fromkeys(["ORDER", "LABCOD", "NOTE", "FLAGS", "TRONCA", "IMPED_B", "IMPED_E", "MONTAGE"], bytes(48))
    zones |= dict.fromkeys(["COMPRESS", "AVERAGE", "HISTORY", "DVIDEO", "EVENT A", "EVENT B", "TRIGGER"], bytes(48))
    zones["ORDER"], zones["LABCOD"] = np.arange(len(channels), dtype="<u2").tobytes(), electrodes
    zones["NOTE"] = b"".join(struct.pack("<I40s", at, text.encode("cp1252")) for at, text in notes) + bytes(44)
    zones["TRONCA"] = b"".join(struct.pack("<II", *piece) for piece in pieces) + bytes(8)
    zones["TRIGGER"] = b"".join(struct.pack("<IH", *trigger) for trigger in triggers) + b"\xff" * 6
    table, body = b"", b""
    for name, zone in zones.items():
        table += struct.pack("<8sII", name.ljust(8).encode(), 640 + len(body), len(zone))
        body += zone
    head = b"* MICROMED  Brain-Quick file *".ljust(128) + bytes([1, 1, 120, 12, 0, 0, 0, 0, 0, 0])
    head += struct.pack("<I4H", 640 + len(body), len(channels), 2 * len(channels), rate, 2)
    head = head.ljust(175, b"\0") + bytes([version]) + table
    path.write_bytes(head.ljust(640, b"\0") + body + (counts + 32768).astype("<u2").tobytes())
    return path


def nihon_kohden(path, electrodes, blocks, rate, log=(), extended=False):
    """`electrodes` maps codes to labels. The last column of each block of counts is the word of events."""
    device = b"EEG-1200A V01.00" if extended else b"EEG-1100C V01.00"

    def put(content, place, layout, *values):
        struct.pack_into(layout, content, place, *values)

    def words(counts):
        return (counts + np.append([32768] * len(electrodes), 0)).astype("<u2").tobytes()

    content = bytearray(0x17FE)
    put(content, 0, "16s", device)
    put(content, 0x81, "<16sBI", device, 1, 0x400)
    put(content, 0x411, "B", len(blocks))
    for number, counts in enumerate(blocks):
        put(content, 0x412 + 20 * number, "<I", len(content))
        codes, tenths = ([], 0) if extended else (list(electrodes), 10 * len(counts) // rate)
        content += struct.pack("<B25xHI6xB", 1, 0xC000 | rate, tenths, len(codes))
        content += b"".join(struct.pack("B9x", code) for code in codes) + (b"" if extended else words(counts))
    if extended:
        put(content, 0x3EE, "<I", len(content))
        content += struct.pack("<18xI", len(content) + 22) + struct.pack("<20xI", len(content) + 46)
        content += struct.pack("<68xH2x", len(electrodes)) + b"".join(struct.pack("<H8x", code) for code in electrodes)
        content += words(blocks[0])
    path.write_bytes(content)

    suffix = str.upper if path.suffix.isupper() else str.lower
    lines = ["[ELECTRODE]", *(f"{code:04}={label}" for code, label in electrodes.items()), "[SD_DEF]", "0000=none"]
    path.with_suffix(suffix(".21e")).write_bytes("\r\n".join(lines).encode())
    content = bytearray(0x400)
    put(content, 0, "16s", device)
    put(content, 0x91, "<BI", 1, len(content))
    content += struct.pack("<x16sxBx", device, len(log))
    content += b"".join(struct.pack("20s25s", text[:20].encode(), b"0000%02d" % time) for time, text in log)
    put(content, 0x92 + 22 * 20, "<I", len(content))
    content += struct.pack("<x16sxBx", device, len(log))
    content += b"".join(struct.pack("24s21s", text[20:].encode(), b"%06d" % (time % 1 * 1e6)) for time, text in log)
    path.with_suffix(suffix(".log")).write_bytes(content)
    return path


TDT_CHUNK, TDT_START = 64, 1.6e9
_TDT_FORMATS = {"float32": 0, "int16": 2}


def sev(path, store, channel, values, decimation=24):
    """Its rate is 24414.0625 Hz over the decimation."""
    facts = 40 + values.nbytes, b"SEV", 3, store.encode(), channel, 0, values.itemsize, _TDT_FORMATS[values.dtype.name]
    path.write_bytes(struct.pack("<Q3sB4s3H2xBBH12x", *facts, decimation, 2) + values.tobytes())


def tdt(folder, stores, epocs=(), in_sev=(), pause=(0, 0)):
    """`stores` maps names to (rate, values). Epocs are (onset, offset, value); `pause` is (time, seconds)."""
    folder.mkdir(parents=True, exist_ok=True)
    entries, tev, tbk = [], b"", ""
    for name, (rate, values) in stores.items():
        kind, form = 0x8111 if name in in_sev else 0x8101, _TDT_FORMATS[values.dtype.name]
        facts = {"StoreName": name, "HeadName": name, "Enabled": 1, "CircType": 0, "NumChan": values.shape[1]}
        facts |= {"StrobeMode": 0, "TankEvType": kind, "NumPoints": TDT_CHUNK, "DataFormat": form, "SampleFreq": rate}
        tbk += "[STOREHDRITEM]" + "".join(f"NAME={key};TYPE=T;VALUE={value};\n" for key, value in facts.items())
        for first in range(0, len(values), TDT_CHUNK):
            time = first / rate + (pause[1] if first / rate >= pause[0] else 0)
            for channel, chunk in enumerate(values[first : first + TDT_CHUNK].T, 1):
                offset = 40 + first * values.itemsize if name in in_sev else len(tev)
                fields = 10 + chunk.nbytes // 4, kind, name.encode(), channel, TDT_START + time, offset, form, rate
                entries.append((time, struct.pack("<ii4sH2xdqif", *fields)))
                tev += b"" if name in in_sev else chunk.tobytes()
        for channel, column in enumerate(values.T if name in in_sev else (), 1):
            sev(folder / f"tank_block_{name}_Ch{channel}.sev", name, channel, column)
    for onset, offset, value in epocs:
        entries.append((onset, struct.pack("<ii4s4xddif", 10, 0x101, b"Cue/", TDT_START + onset, value, 4, 0)))
        if offset:
            fields = 10, 0x102, b"Cue\\", b"Cue/", TDT_START + offset, 0, 4, 0
            entries.append((offset, struct.pack("<ii4s4sddif", *fields)))
    start, stop = (struct.pack("<iii4xd16x", 10, 0x8801, mark, TDT_START + 99 * (mark - 1)) for mark in (1, 2))
    index = b"".join(entry for _, entry in sorted(entries, key=lambda entry: entry[0]))
    (folder / "tank_block.tsq").write_bytes(bytes(40) + start + index + stop)
    (folder / "tank_block.tev").write_bytes(tev)
    (folder / "tank_block.Tbk").write_text(tbk + "[STOREHDRITEM][USERNOTEDELIMITER]")
    (folder / "tank_block.Tdx").write_bytes(b"\0")
    return folder


def _qstring(text):
    return struct.pack("<I", 2 * len(text)) + text.encode("utf-16-le")


def intan(folder, suffix, layout, stamps, amplifier, other, digital, thermometers=0):
    """At 2 kHz. Digital lines 0 and 2 are saved. `other` gives the counts of each further analog channel."""
    rhs, count = suffix == ".rhs", amplifier.shape[1]
    names = [f"A-{n:03}" for n in range(count)]
    channels = [(name, f"G{n + 1}", n, 0) for n, name in enumerate(names)]
    channels += [] if rhs else [("A-AUX1", "A-AUX1", 32, 1)]
    channels += [("ANALOG-IN-1", "lever", 0, 3)]
    channels += [(f"DIGITAL-IN-0{bit + 1}", f"line{bit}", bit, 5 if rhs else 4) for bit in (0, 2)]
    if rhs:
        header = struct.pack("<I2hf34x2x8x4xf8x", 0xD69127AC, 3, 0, 2000, 1e-6) + 3 * _qstring("")
        header += struct.pack("<2h", 1, 14)
    else:
        header = struct.pack("<I2hf26x2x8x", 0xC6912702, 3, 0, 2000) + 3 * _qstring("")
        header += struct.pack("<2h", thermometers, 13)
    header += _qstring("n/a") + struct.pack("<h", 1) + _qstring("Port A") + _qstring("A")
    header += struct.pack("<3h", 1, len(channels), count)
    for native, custom, order, kind in channels:
        header += _qstring(native) + _qstring(custom) + struct.pack("<4h", order, order, kind, 1) + bytes(20 + 2 * rhs)

    column, each = other[:, None], np.tile(other[:, None], count)
    if layout == "file":
        parts = [amplifier + 32768, *([each, each] if rhs else [column[::4]])]
        parts += [np.zeros((len(stamps) // 128, thermometers)), column, digital[:, None]]
        blocks = len(stamps) // 128
        for number in range(blocks):
            header += np.split(stamps, blocks)[number].astype("<i4").tobytes()
            header += b"".join(np.split(part, blocks)[number].T.astype("<u2").tobytes() for part in parts)
        (folder / f"run{suffix}").write_bytes(header)
        return folder / f"run{suffix}"
    held = np.repeat(other[::4], 4)
    if layout == "types":
        files = {"amplifier": amplifier, "analogin": other, "digitalin": digital}
        files |= {"dcamplifier": each, "stim": each} if rhs else {"auxiliary": held}
    else:
        files = {f"amp-{name}": amplifier[:, n] for n, name in enumerate(names)} | {"board-ANALOG-IN-1": other}
        files |= {f"board-DIGITAL-IN-0{bit + 1}": digital >> bit & 1 for bit in (0, 2)}
        files |= {f"{kind}-{name}": other for kind in ("dc", "stim") for name in names} if rhs else {"aux-A-AUX1": held}
    for name, values in files.items():
        (folder / f"{name}.dat").write_bytes(values.astype("<u2").tobytes())
    (folder / "time.dat").write_bytes(stamps.astype("<i4").tobytes())
    (folder / f"info{suffix}").write_bytes(header)
    return folder / f"info{suffix}"
