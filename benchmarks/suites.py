"""The suites of simulated estimates in scenes/, each with its config.

A suite's reference.csv has the best certified sensing SINR that a separate solver found from several starts,
with no time limit. It is no upper bound.
"""

import csv
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from isaccd.model import Estimate, Geometry, Service, make_estimate, watts


@dataclass(frozen=True)
class Suite:
    """`references` holds each column of reference.csv, in dB, in the order of the estimates."""

    geometry: Geometry
    service: Service
    estimates: list[Estimate]
    references: dict[str, np.ndarray]


def load_suite(name: str) -> Suite:
    folder = Path(__file__).parent / "scenes" / name
    config = tomllib.loads(next(folder.glob("*.toml")).read_text())
    surface, radio = config["surface"], config["radio"]
    with (folder / "reference.csv").open() as file:
        rows = list(csv.DictReader(file))
    return Suite(
        Geometry(
            layers=surface["layers"],
            atoms=tuple(surface["atoms"]),
            tx_antennas=radio["tx_antennas"],
            rx_antennas=radio["rx_antennas"],
        ),
        Service(max_power_w=watts(radio["max_power_dbm"]), min_rate=config["service"]["min_rate"]),
        [make_estimate(**np.load(folder / f"{row['scene']}.npz")) for row in rows],
        {key: np.array([float(row[key]) for row in rows]) for key in rows[0] if key != "scene"},
    )
