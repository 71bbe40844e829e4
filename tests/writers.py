"""One signal with a target, written in each format. Libraries do the writing where there is one."""

import struct
from datetime import UTC, datetime

import numpy as np

from tests.signals import LABELS, RATE

AXES = ["x", "y", "z"]


def npz(folder, samples, target):
    np.savez_compressed(folder / "r.npz", signal=np.asfortranarray(samples), rate=RATE, channels=LABELS, move=target)
    return [folder / "r.npz", "--target=move"]


def mat5(folder, samples, target):
    import scipy.io

    content = {"session": {"ecog": samples.T, "fs": RATE, "label": np.array(LABELS, object)}, "move": target.T}
    scipy.io.savemat(folder / "r.mat", content)
    return [folder / "r.mat", "--target=move"]


def mat73(folder, samples, target):
    import h5py

    with h5py.File(folder / "r.mat", "w", userblock_size=512) as file:
        for name, array in {"volts": samples, "kinematics": target, "Fs": np.array([[RATE]])}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = b"double"
        file.create_dataset(
            "sites", data=[[ord(c) for c in column] for column in zip(*LABELS, strict=True)], dtype="u2"
        )
        file["sites"].attrs["MATLAB_class"] = b"char"
    return [folder / "r.mat", "--target=kinematics", "--signal=volts", "--names=sites"]


def csv(folder, samples, target):
    times = 100 + np.arange(len(samples))[:, None] / RATE
    np.savetxt(
        folder / "r.csv", np.hstack([times, samples]), "%.4f", ",", header=",".join(["time", *LABELS]), comments=""
    )
    rows = np.hstack([1000 * times, target])[3::4]
    np.savetxt(folder / "t.tsv", rows, "%.5f", "\t", header="\t".join(["time (ms)", *AXES]), comments="")
    return [folder / "r.csv", "--labels", folder / "t.tsv"]


def edf(folder, samples, target, bdf=False):
    import edfio

    signal, file = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [signal(x / 1000, RATE, label=n, physical_dimension="mV") for n, x in zip(LABELS, samples.T, strict=True)]
    signals += [signal(x[::2], RATE / 2, label=n, physical_dimension="m") for n, x in zip(AXES, target.T, strict=True)]
    path = folder / ("r.bdf" if bdf else "r.edf")
    file(signals, annotations=[edfio.EdfAnnotation(0.5, 1, "Ruhe ü")]).write(path)
    return [path, "--target=x,y,z"]


def bdf(folder, samples, target):
    return edf(folder, samples, target, bdf=True)


def brainvision(folder, samples, target, name="r"):
    import pybv

    data = 1e-6 * np.hstack([samples, target]).T
    pybv.write_brainvision(data=data, sfreq=RATE, ch_names=[*LABELS, *AXES], fname_base=name, folder_out=folder)
    return [folder / f"{name}.vhdr", "--target=x,y,z"]


def fif(folder, samples, target):
    import mne

    info = mne.create_info([*LABELS, *AXES], RATE, ["ecog"] * 8 + ["misc"] * 3)
    raw = mne.io.RawArray(np.hstack([1e-6 * samples, target]).T, info, first_samp=1000, verbose="error")
    raw.save(folder / "r_raw.fif", verbose="error")
    return [folder / "r_raw.fif", "--target=x,y,z"]


def nwb(folder, samples, target):
    import pynwb

    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("grid", "", "M1", file.create_device("implant"))
    file.add_electrode_column("label", "")
    for label in reversed(LABELS):
        file.add_electrode(group=group, location="M1", label=label)
    region = file.create_electrode_table_region(list(range(7, -1, -1)), "")
    timing = {"rate": float(RATE), "starting_time": 5.0}
    file.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="ecog", data=2 * samples, electrodes=region, conversion=0.5e-6, **timing)
    )
    file.add_acquisition(
        pynwb.TimeSeries(name="hand", data=target[3::4], unit="m", timestamps=5 + np.arange(len(target))[3::4] / RATE)
    )
    file.add_trial_column("cue", "")
    file.add_trial(6.0, 7.0, cue="left")
    with pynwb.NWBHDF5IO(folder / "r.nwb", "w") as io:
        io.write(file)
    return [folder / "r.nwb", "--target=hand"]


def bci2000_bytes(values, kind, states=(), gain="1", zero=0, names=()):
    """`states` are (name, bits, values), packed from bit 3 on. No `kind` gives format 1.0."""
    width, lines, packed, bit = values.shape[1], ["[ State Vector Definition ]"], [0] * len(values), 3
    for name, bits, column in states:
        lines.append(f"{name} {bits} 0 {bit // 8} {bit % 8}")
        packed, bit = [old | int(new) << bit for old, new in zip(packed, column, strict=True)], bit + bits
    lines += [
        "[ Parameter Definition ]",
        f"Source int SamplingRate= {RATE}Hz 256 1 % // the rate",
        f"Source floatlist SourceChGain= {width} {f'{gain} ' * width}1 % % // to µV",
        f"Source floatlist SourceChOffset= {width} {f'{zero} ' * width}0 % %",
        f"Source list ChannelNames= {len(names)} {' '.join(names)} // labels",
    ]
    first = f"HeaderLen= {{:6}} SourceCh= {width} StatevectorLen= {bit // 8 + 1}"
    header = "\r\n".join([f"BCI2000V= 1.1 {first} DataFormat= {kind}" if kind else first, *lines, "", ""])
    header = header.format(len(header.format(0))).encode("latin-1")
    rows = zip(values.astype(kind or "int16"), packed, strict=True)
    return header + b"".join(row.tobytes() + state.to_bytes(bit // 8 + 1, "little") for row, state in rows)


def bci2000(folder, samples, target):
    values = np.round(np.hstack([samples, target]) * 1e4) + 7
    (folder / "r.dat").write_bytes(bci2000_bytes(values, "int32", gain="1e-7mV", zero=7, names=[*LABELS, *AXES]))
    return [folder / "r.dat", "--target=x,y,z"]


def xdf_bytes(*streams):
    """Each stream is (name, type, rate, labels, stamps, values, clock offset), cut into chunks of 100."""

    def chunk(tag, content):
        return b"\x08" + struct.pack("<QH", len(content) + 2, tag) + content

    chunks = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, (name, kind, rate, labels, stamps, values, offset) in enumerate(streams, 1):
        text, stream = np.asarray(values).dtype.kind == "U", struct.pack("<I", number)
        listed = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
        header = f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
        header += f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if text else 'double64'}"
        chunks.append(
            chunk(2, stream + f"{header}</channel_format><desc><channels>{listed}</channels></desc></info>".encode())
        )
        chunks += [chunk(4, stream + struct.pack("<dd", time, offset)) for time in stamps[:1]]
        rows = [
            struct.pack("<Bd", 8, stamp) + (bytes([1, len(row)]) + row.encode() if text else row.tobytes())
            for stamp, row in zip(stamps, values, strict=True)
        ]
        for start in range(0, len(rows), 100):
            part = rows[start : start + 100]
            chunks.append(chunk(3, stream + bytes([1, len(part)]) + b"".join(part)))
    return b"".join(chunks)


def xdf(folder, samples, target):
    times = np.arange(len(samples)) / RATE
    content = xdf_bytes(
        ("mocap", "MoCap", RATE / 4, AXES, 900 + times[3::4], target[3::4], -850),
        ("unused", "EEG", 100, ["a"], [], [], 0),
        ("cues", "Markers", 0, ["cue"], [50.5], ["go"], 0),
        ("amplifier", "ECoG", RATE, LABELS, 50 + times, samples, 0),
    )
    (folder / "r.xdf").write_bytes(content)
    return [folder / "r.xdf", "--target=mocap"]


def neurotycho(folder, samples, target):
    import scipy.io

    times, cell = np.arange(len(samples)) / RATE, np.empty((6, 1), object)
    scipy.io.savemat(folder / "ECoG_time.mat", {"ECoGTime": times})
    for number, channel in enumerate(samples.T, 1):
        scipy.io.savemat(folder / f"ECoG_ch{number}.mat", {f"ECoGData_ch{number}": channel})
    for marker in range(6):
        cell[marker, 0] = target[3::4] * (marker + 1) / 6
    scipy.io.savemat(folder / "Motion.mat", {"MotionData": cell, "MotionTime": times[3::4]})
    return [folder, "--target=RWRI"]


FILES = [npz, mat5, mat73, csv, edf, bdf, brainvision, fif, nwb, bci2000, xdf]
