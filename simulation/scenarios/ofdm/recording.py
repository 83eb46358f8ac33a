"""What a warden heard, as a SigMF recording: frame after frame, with the gaps between them left out."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ....protocol.atomic import atomic_write
from ....sdr.arrays import Complex
from ....sdr.ofdm.frame import FrameFormat

_SIGMF_VERSION = "1.2.0"


class WardenRecording:
    """`stem`.sigmf-data holds samples in √W. Each frame is a capture, and its payload an annotation."""

    def __init__(self, stem: Path, frame: FrameFormat, carrier_hz: float) -> None:
        self._meta_path = stem.with_suffix(".sigmf-meta")
        self._frame = frame
        self._carrier_hz = carrier_hz
        self._labels: list[str] = []
        self._files = ExitStack()
        self._data = self._files.enter_context(atomic_write(stem.with_suffix(".sigmf-data")))

    def add(self, samples: Complex, streams_on: bool) -> None:
        self._data.write(np.asarray(samples, "<c8").tobytes())
        self._labels.append("on" if streams_on else "off")

    def close(self) -> None:
        with atomic_write(self._meta_path) as file, self._files:
            file.write(json.dumps(self._metadata(), indent=1).encode())

    def _metadata(self) -> dict[str, Any]:
        frame = self._frame
        starts = range(0, frame.samples * len(self._labels), frame.samples)
        return {
            "global": {
                "core:datatype": "cf32_le",
                "core:sample_rate": frame.sample_rate_hz,
                "core:version": _SIGMF_VERSION,
                "core:recorder": "isaccd demo --ofdm",
                "core:description": "A simulated warden. Labels tell whether covert streams were on.",
            },
            "captures": [{"core:sample_start": s, "core:frequency": self._carrier_hz} for s in starts],
            "annotations": [
                {
                    "core:sample_start": start + frame.payload_start,
                    "core:sample_count": frame.samples - frame.payload_start,
                    "core:label": label,
                }
                for start, label in zip(starts, self._labels, strict=True)
            ],
        }
