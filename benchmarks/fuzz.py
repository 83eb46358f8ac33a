"""Coverage-guided fuzzing of one of the parsers that isaccd has of its own.

    pip install atheris
    python benchmarks/fuzz.py {msgpack,pmt,measurement,plan,report,serial,recording,sheet} [--seconds 180]

Any input must be read, or refused with the parser's own error. Each other exception is printed once, with
`FOUND`, and its input is kept in out/fuzz/. libFuzzer itself stops at a hang or at 2 GB of memory.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import io
import struct
import sys
import tempfile
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType

import atheris
import msgpack
import numpy as np
from openpyxl import Workbook

from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.optimizer.realtime import RealtimeSolver, warm_up  # numba cannot compile instrumented code

with atheris.instrument_imports(include=["isaccd"], enable_loader_override=False):
    from isaccd.calibration.cells.exports import ReadOptions, read_cells
    from isaccd.calibration.cells.readings import cell_tables
    from isaccd.calibration.cells.report import ReadReport
    from isaccd.calibration.sounding.monitor import check_report
    from isaccd.daemon.config import Config
    from isaccd.daemon.config.sections import RadioKeys, SurfaceKeys
    from isaccd.daemon.loop.measuring import AdditiveMeasuring
    from isaccd.daemon.loop.setup import Setup
    from isaccd.daemon.recording import records
    from isaccd.daemon.recording.reader import Recording
    from isaccd.daemon.recording.replay import audit
    from isaccd.daemon.recording.timeline import Timeline
    from isaccd.drivers.layers import frames
    from isaccd.drivers.layers.port import LinkError
    from isaccd.drivers.layers.registry import BUILT_IN
    from isaccd.drivers.layers.spec import LayerSpec
    from isaccd.drivers.radio import msgpack_codec, pmt_codec
    from isaccd.drivers.radio.doubts import NewDoubts, doubts_about
    from isaccd.drivers.radio.fields import EstimateFormat, estimate_from_fields
    from isaccd.drivers.radio.inbox import Arrival, Inbox, sort_message
    from isaccd.drivers.radio.measurements import measured_from_fields
    from isaccd.sdr import wire
    from isaccd.sdr.ofdm.frame import FrameFormat
    from isaccd.sdr.ofdm.report_formats import Report, report_format
    from isaccd.sdr.rule import Follower

GEOMETRY = Geometry(atoms=(2, 2), layers=1)
PATTERN = ideal_stack(GEOMETRY).pattern(np.zeros((1, 4), int))
MEASURED = Setup.of(
    Config(
        surface=SurfaceKeys(atoms=(2, 2), layers=1),
        radio=RadioKeys(estimates="measured", bandwidth_hz=1e6, tx_antennas=2, rx_antennas=2),
    )
)
RECORDINGS = sorted((Path(__file__).parents[1] / "tests" / "data").glob("recording-v*.rec"))
SUFFIXES = (".csv", ".txt", ".s2p", ".xlsx")


def _excerpt(path: Path) -> list[records.Record]:
    """The first records, and those around the first covert plan."""
    whole = list(records.read_file(path, print))
    covert = next(index for index, record in enumerate(whole) if record.get("covert"))
    return whole[:4] + whole[max(covert - 6, 4) : covert + 3]


EXCERPTS = [_excerpt(path) for path in RECORDINGS]
FIELDS = [(part, index, name) for part in EXCERPTS for index, record in enumerate(part) for name in record]


def message(codec: ModuleType, data: bytes, _folder: Path) -> None:
    """From the frame to the estimate, as the link and the intake go."""
    candidate = sort_message(codec.decode(data), 0.0, Inbox())
    if candidate is not None:
        Arrival(0.0, 1.0, 10.0, 0.01).objection(candidate, None)
        estimate = estimate_from_fields(candidate.fields, EstimateFormat(GEOMETRY), codec is pmt_codec)
        NewDoubts().about(candidate.fields)
        check_report(candidate.fields, estimate.widened(0.01, 0.01, 0.01), PATTERN)


def message_seeds(codec: ModuleType) -> Iterator[bytes]:
    row, one = np.arange(4) + 1j, np.ones(1)
    plain = {"v": 1, "type": "csi", "seq": 7, "time": 0.5, "h": row, "a": row}
    tracks = {f"track_{name}": one for name in ("azimuth_deg", "elevation_deg", "range_m")}
    tracks |= {"track_angle_error_deg": 0.1, "track_range_error_m": [0.1], "track_path_loss_exponent": 2}
    radii = {"A": np.outer(row, row), "alpha": one, "h_radius": one, "a_radius": [0.1], "A_radius": one}
    report = {"effective_h": np.ones(6) + 1j, "effective_states": PATTERN.states, "effective_noise": 0.1}
    for extra in ({}, tracks, radii, report, {"type": "ack", "lease_s": 0.5}, {"aRadius": {"x": None}}):
        yield codec.encode(plain | extra)
    if codec is pmt_codec:
        yield codec.encode_for_3_8(plain)
    else:
        yield msgpack.packb(
            plain | {"h": {b"nd": True, b"type": "<c8", b"shape": [4], b"data": bytes(32)}, "a": []}
        )


def measurement(data: bytes, _folder: Path) -> None:
    """The first byte chooses the codec. The frame comes between sound ones, and goes as far as a plan."""
    flat, format = data[:1] >= b"\1", MEASURED.config.estimate_format()
    candidate = sort_message(
        (pmt_codec if flat else msgpack_codec).decode(data[1:]), 0.0, Inbox(), "measured"
    )
    if candidate is None:
        return
    fuzzed = measured_from_fields(candidate.fields, format, flat)
    doubts_about("measured").about(candidate.fields)
    sound = measured_from_fields(_sound_measurement(), format)
    measuring, pattern = AdditiveMeasuring(), MEASURED.stack.pattern(np.zeros(MEASURED.stack.shape, int))
    solver = RealtimeSolver(MEASURED.stack, MEASURED.service)
    for turn, measured in enumerate((sound, fuzzed, fuzzed, sound, sound)):
        assessment = measuring.assess(measured, 1, 0.02 * turn, pattern, MEASURED)
        if turn == 2 and assessment.hold is None:
            measuring.promised(solver.beams(assessment.band, pattern, 5.0).plan, np.inf)
    later = (measuring.assess(sound, 1, 0.02 * turn, pattern, MEASURED) for turn in range(5, 100))
    assert any(one.hold is None for one in later), "the frame has left a hold of more than 2 s"


def _sound_measurement() -> dict:
    users, warden = np.tile([1 + 1j, 1 - 1j], (3, 1, 1)), np.tile([1 + 1j, -1 + 1j], (3, 1, 1))
    channels = {"users": 1e-3 * users, "echoes": 1e-5 * warden[..., None] * warden[..., None, :]}
    header = {"v": 1, "type": "measurement", "seq": 7, "time": 0.5, "pattern_id": 1, "rows": 3}
    return header | channels | {"user_noise": np.array([1e-10]), "echo_noise": np.array([1e-14])}


def measurement_seeds() -> Iterator[bytes]:
    sound, one = _sound_measurement(), np.ones(1)
    tracks = {f"track_{name}": one for name in ("azimuth_deg", "elevation_deg", "range_m")}
    tracks |= {"track_angle_error_deg": 0.1, "track_range_error_m": [0.1], "track_path_loss_exponent": 2}
    stand_ins = {"wardens": sound["echoes"][:, :, 0], "warden_noise": 1e-14, "tx_antennas": 2}
    for extra in ({}, tracks, stand_ins, stand_ins | {"echoes": None}, {"users": np.zeros(0, complex)}):
        yield b"\0" + msgpack_codec.encode(sound | extra)
        yield b"\1" + pmt_codec.encode(sound | extra)


class ScriptedPort:
    """Answers with the given replies in turn. A native board's get a right checksum and sequence number."""

    def __init__(self, replies: list[bytes], native: bool) -> None:
        self._replies, self._native, self._seq = replies, native, 0

    def write(self, data: bytes) -> None:
        for frame in frames.Deframer().feed(data):
            self._seq = frame.seq

    def read(self, deadline: float) -> bytes:
        if not self._replies:
            raise LinkError("has no more to say")
        if deadline == 0:
            return b""
        reply = self._replies.pop(0)
        if self._native and reply[:1] >= b"\x80":
            return frames.encode(frames.SerialFrame(reply[0], self._seq, reply[1:]))
        return reply


def plan(data: bytes, _folder: Path) -> None:
    """A radio follows any message without an error, and can then make its signal."""
    follower = Follower(GEOMETRY.tx_antennas, first_seq=1, can_embed=True)
    follower.begin(0.0, 0.0)
    with np.errstate(all="ignore"):  # huge numbers are the daemon's to refuse
        follower.follow(wire.unpack(data), 0.0)
        if (precoding := follower.precoding) is not None:
            precoding.signal(np.ones((*precoding.w.shape[:2], 1), complex), follower.permit(0.0))


def plan_seeds() -> Iterator[bytes]:
    R = np.eye(GEOMETRY.tx_antennas, dtype=np.float32)
    fields = {"v": 1, "type": "plan", "seq": 1, "csi_seq": 1, "covert": True, "valid_for_s": 1.0}
    for scheme in ("additive", "embedded"):
        yield wire.pack(fields | {"scheme": scheme, "w": R[:1], "R0": R - np.outer(R[0], R[0]), "R": R})


REPORT_FORMATS = [report_format(FrameFormat(tx_antennas=1, rows=16, version=version)) for version in (1, 2)]
REPORT_KEYS = {"user 1": bytes(32)}
PART_SEPARATOR = b"\n--\n"


def report(data: bytes, _folder: Path) -> None:
    for reports in REPORT_FORMATS:
        with suppress(ValueError):
            reports.read(data.split(PART_SEPARATOR), REPORT_KEYS)


def report_seeds() -> Iterator[bytes]:
    for reports in REPORT_FORMATS:
        parts = reports.write("user 1", REPORT_KEYS["user 1"], Report(1, np.ones((16, 1), complex), 0.5))
        yield PART_SEPARATOR.join(parts)


def serial(data: bytes, _folder: Path) -> None:
    """A driver greets, stages, latches and polls a board that says anything."""
    for name in ("native", "open-source-ris"):
        spec = LayerSpec(1, driver=name, port="fuzzed", atoms=(16, 16), states=2)
        driver = BUILT_IN[name](spec, ScriptedPort(data.split(b"|"), name == "native"))
        with suppress(LinkError):
            if not driver.identify().mismatch(spec):
                list(driver.stage(np.zeros(256, np.uint16)))
                driver.poll(bool)
                driver.latch()
                driver.poll(bool)


def serial_seeds() -> Iterator[bytes]:
    identity = b"\x81" + frames.IDENTITY.pack(frames.VERSION, 1, 1, 16, 16, 2, 0)
    yield b"|".join([identity] + [b"\x82" + frames.STATUS.pack(0, 1, 1, 0)] * 5)
    yield frames.encode(frames.SerialFrame(0x81, 1, identity[1:]))
    number, pattern = b"#SerNo:  12\n", b"#0X" + b"0" * 64 + b"\n"
    yield b"|".join([b"", b"#09.14 V\n", number, number, pattern, b"#OK\n", pattern, b"#READY!\n"])


def recording(data: bytes, folder: Path) -> None:
    """Two bytes choose a field of a real recording, and the rest is its value, under a right checksum."""
    excerpt, index, name = FIELDS[int.from_bytes(data[:2]) % len(FIELDS)]
    parts = [records.frame(record) for record in excerpt]
    others = {key: value for key, value in excerpt[index].items() if key != name}
    body = records.frame(others | {name: None})[8:-1] + data[2:]
    parts[index] = struct.pack("<II", len(body), zlib.crc32(body)) + body
    (path := folder / "fuzzed.rec").write_bytes(records.HEADER + b"".join(parts))
    whole = Recording(path)
    audit(whole)
    str([Timeline(whole).covert_share, whole.warnings])


def recording_seeds() -> Iterator[bytes]:
    odd = [
        None,
        True,
        -1,
        2**63,
        1e300,
        float("nan"),
        "x",
        b"x",
        [],
        [[1.0]],
        {"x": 1},
        np.ones(2),
        np.ones((0, 2)),
    ]
    for number, (excerpt, index, name) in enumerate(FIELDS):
        for value in (excerpt[index][name], *odd):
            yield number.to_bytes(2) + records.frame({"": value})[10:]


def sheet(data: bytes, folder: Path) -> None:
    """The first byte chooses the kind of file. A workbook is made of the text's cells."""
    suffix, content = SUFFIXES[int.from_bytes(data[:1]) % len(SUFFIXES)], data[1:]
    paths = [folder / f"{volts}V{suffix}" for volts in range(2 if suffix == ".s2p" else 1)]
    for path in paths:
        path.write_bytes(_workbook(content) if suffix == ".xlsx" else content)
    report = ReadReport()
    cell_tables(read_cells(paths, ReadOptions(10e9), report), report)
    report.lines()


def _workbook(text: bytes) -> bytes:
    book = Workbook()
    for line in text.decode(errors="ignore").splitlines()[:20]:
        cells: list[object] = []
        for cell in line.split(",")[:20]:
            try:
                cells.append(float(cell))
            except ValueError:
                cells.append("".join(filter(str.isprintable, cell)) or None)
        book.worksheets[0].append(cells)
    book.save(file := io.BytesIO())
    return file.getvalue()


def sheet_seeds() -> Iterator[bytes]:
    plain = b"bias,gain_db,phase_deg\n0,-1,10\n1,-2,100\n2,-3,190\n"
    yield from (b"\0" + plain, b"\3" + plain, b"\0" + plain.decode().replace(",", ";").encode("utf-16"))
    yield b"\0layer,atom,code,Freq [GHz],re,im\n1,0,0,10,1,0\n1,0,1,10,0,1\n"
    column = "\"dB(S(2,1)) [] - C='{0}pF'\",\"ang_deg(S(2,1)) [deg] - C='{0}pF'\""
    yield f'\0"Freq [GHz]",{column.format(1)},{column.format(2)}\n9,-1,10,-2,90\n11,-1,20,-2,99\n'.encode()
    block = '#Parameters = {{h=1; Cv={0}}}\n#"Frequency / GHz"\t"S2,1 [Re]"\t"S2,1 [Im]"\n#---\n10\t1\t{0}\n'
    yield b"\1" + (block.format(0) + block.format(1)).encode()
    yield b"\2! bias\n# GHz S DB R 50\n9 -20 0 -1 10 -1 10 -20 0\n11 -20 0 -1 20 -1 20 -20 0\n"
    yield (
        b"\2[Version] 2.0\n# MHz Y RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        b"[Number of Frequencies] 1\n[Matrix Format] Lower\n[Network Data]\n10000 1 0 0 1 1 0\n[End]\n"
    )


TARGETS: dict[str, tuple[Callable[[bytes, Path], None], Callable[[], Iterator[bytes]]]] = {
    "msgpack": (partial(message, msgpack_codec), partial(message_seeds, msgpack_codec)),
    "pmt": (partial(message, pmt_codec), partial(message_seeds, pmt_codec)),
    "measurement": (measurement, measurement_seeds),
    "plan": (plan, plan_seeds),
    "report": (report, report_seeds),
    "serial": (serial, serial_seeds),
    "recording": (recording, recording_seeds),
    "sheet": (sheet, sheet_seeds),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Fuzz one parser.")
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--out", type=Path, default=Path("out/fuzz"))
    args = parser.parse_args()
    parse, seeds = TARGETS[args.target]
    corpus = args.out / args.target / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    scratch = Path(tempfile.mkdtemp(dir=corpus.parent))
    places: set[str] = set()

    def try_one(data: bytes) -> None:
        try:
            parse(data, scratch)
        except InputError:
            pass
        except Exception as error:
            frame = [one for one in traceback.extract_tb(error.__traceback__) if "isaccd" in one.filename][-1]
            place = f"{Path(frame.filename).stem}-{frame.lineno}-{type(error).__name__}"
            if place not in places:
                places.add(place)
                (corpus.parent / place).write_bytes(data)
                print(f"FOUND {place}: {error}"[:200], flush=True)

    if args.target in ("measurement", "recording"):
        warm_up()  # compiling would look like a hang
    warnings.simplefilter("error", RuntimeWarning)  # numpy's would reach the operator beside the real cause
    limits = [f"-max_total_time={args.seconds}", "-timeout=30", "-max_len=4096", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus.parent}/", *limits], try_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
