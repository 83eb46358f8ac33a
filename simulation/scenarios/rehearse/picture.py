"""A rehearsal as one picture: the site from above, the last plan's beams, and the run over time."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ....model import Real
from ...channel.room import Room
from ...channel.world import plane_waves
from ...hardware.budget import dbm
from ...judge import truth
from .limits import Limit
from .outcome import DETECTION_SNR_DB, Outcome

_AZIMUTHS = np.radians(np.linspace(-90, 90, 361))
_BEAM_RANGE_DB = 30.0
# The strongest beam is drawn this long, as a share of the site's shorter side.
_BEAM_LENGTH = 0.55
_RADAR, _STREAMS, _THINGS = "tab:red", "tab:blue", "0.6"


def draw(outcome: Outcome, limit: Limit, title: str) -> Figure:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic(
        [["site", "beams"], ["site", "rate"], ["site", "sensing"]], width_ratios=(2, 3)
    )
    figure.suptitle(textwrap.fill(f"{title}: {limit.text}", 130), fontsize="medium", parse_math=False)
    at, beams_dbm = _last_beams(outcome)
    if (room := outcome.lab.room) is None:
        axes["site"].text(0.5, 0.5, "Ray-traced paths have no map.", ha="center")
        axes["site"].set_axis_off()
    else:
        _draw_site(axes["site"], outcome, room, at, beams_dbm)
    _draw_beams(axes["beams"], outcome, at, beams_dbm)
    _draw_run(axes["rate"], axes["sensing"], outcome)
    return figure


def _last_beams(outcome: Outcome) -> tuple[float, dict[str, Real]]:
    """When the last plan came, and its EIRP by azimuth through the true stack, at the targets' elevation."""
    rehearsal, world = outcome.rehearsal, outcome.lab.world
    plans = [each for each in rehearsal.plans if each[1]["covert"]] or [
        each for each in rehearsal.plans if "R0" in each[1]
    ]
    if not plans:
        return outcome.lab.site.run.seconds, {}
    at, plan = plans[-1]
    uz = np.mean([link.direction_cosines(at)[1] for link in world.links[world.users :]])
    level = np.sqrt(1 - uz**2)
    cosines = np.column_stack([level * np.sin(_AZIMUTHS), np.full(len(_AZIMUTHS), uz)]).astype(np.float64)
    atom_gain = 4 * np.pi * world.geometry.atom_area_wl2 * level * np.cos(_AZIMUTHS)
    rows = np.sqrt(atom_gain)[:, None] * plane_waves(world.geometry, cosines) @ rehearsal.truth_at(at)[1].G
    rows = (rows * outcome.pilots.air.tx_responses(outcome.pilots.middles_hz)[:, None])[:, None]
    powers_w = {"all that is sent": truth.covariance_powers(rows, truth.covariance_on(plan))}
    if plan["covert"]:
        powers_w["the streams"] = truth.stream_powers(rows, plan["w"]).sum(axis=3)
    return at, {name: dbm(each.mean(axis=(0, 1))) for name, each in powers_w.items()}


def _people(outcome: Outcome) -> list[tuple[str, str]]:
    """Each one's name and colour, in the order of the links."""
    world = outcome.lab.world
    kinds = (
        ("user", world.users, _STREAMS),
        ("target", world.wardens, _RADAR),
        ("bystander", len(world.bystanders), "k"),
    )
    return [(f"{kind} {n + 1}", colour) for kind, count, colour in kinds for n in range(count)]


def _draw_site(axes: Axes, outcome: Outcome, room: Room, at: float, beams_dbm: dict[str, Real]) -> None:
    width_m, depth_m, _ = room.size_m
    axes.add_patch(Rectangle((0, 0), width_m, depth_m, fill=False, linewidth=2))
    for box in room.boxes:
        width, depth, _ = box.high_m - box.low_m
        axes.add_patch(Rectangle((box.low_m[0], box.low_m[1]), width, depth, color=_THINGS))
    top_dbm = max((each.max() for each in beams_dbm.values()), default=0.0)
    bearings = _AZIMUTHS + np.radians(room.heading_deg)
    for beam_dbm, colour in zip(beams_dbm.values(), (_RADAR, _STREAMS), strict=False):
        reach_m = (
            _BEAM_LENGTH * min(width_m, depth_m) * np.maximum(1 + (beam_dbm - top_dbm) / _BEAM_RANGE_DB, 0)
        )
        x, y = room.stack_m[0] + reach_m * np.sin(bearings), room.stack_m[1] + reach_m * np.cos(bearings)
        axes.fill(x, y, color=colour, alpha=0.2)
    axes.plot(*room.stack_m[:2], "ks")
    for person, (name, colour) in zip(room.people, _people(outcome), strict=True):
        x, y, _ = person.place_m(at)
        axes.plot(*person.route_m[:, :2].T, ":", color=colour)
        axes.plot(x, y, "o", color=colour)
        axes.annotate(name, (x, y), (5, 5), textcoords="offset points", fontsize="small")
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title=f"from above, at {at:.1f} s")


def _draw_beams(axes: Axes, outcome: Outcome, at: float, beams_dbm: dict[str, Real]) -> None:
    for (name, beam_dbm), colour, style in zip(
        beams_dbm.items(), (_RADAR, _STREAMS), ("-", "--"), strict=False
    ):
        axes.plot(np.degrees(_AZIMUTHS), beam_dbm, style, color=colour, label=name)
    for link, (name, colour) in zip(outcome.lab.world.links, _people(outcome), strict=False):
        ux, uz = link.direction_cosines(at)
        azimuth_deg = np.degrees(np.arcsin(np.clip(ux / np.sqrt(1 - uz**2), -1, 1)))
        axes.axvline(azimuth_deg, color=colour, linestyle=":")
        axes.text(
            azimuth_deg,
            0.02,
            name,
            transform=axes.get_xaxis_transform(),
            rotation=90,
            ha="right",
            size="small",
        )
    if beams_dbm:
        top_dbm = max(each.max() for each in beams_dbm.values())
        axes.set_ylim(top_dbm - 1.5 * _BEAM_RANGE_DB, top_dbm + 3)
        axes.legend(fontsize="small", loc="upper left")
    axes.set(xlim=(-90, 90), xlabel="azimuth (degrees)", ylabel="EIRP (dBm)")


def _draw_run(rate: Axes, sensing: Axes, outcome: Outcome) -> None:
    """Only moments on air have a point."""
    run, rulings = outcome.lab.site.run, outcome.verdict.rulings
    for k in range(outcome.lab.world.users):
        rate.plot(
            [each.at for each in rulings],
            [each.rates[k] for each in rulings],
            ".",
            ms=2,
            label=f"user {k + 1}",
        )
    rate.axhline(np.max(outcome.lab.config.service.min_rate), color="k", linestyle="--", label="min_rate")
    sensed = [each for each in rulings if len(each.sensing)]
    for q in range(outcome.lab.world.wardens):
        sinrs_db = 10 * np.log10([each.sensing[q] + 1e-30 for each in sensed])
        sensing.plot(
            [each.at for each in sensed], sinrs_db, ".", ms=2, color=f"C{3 + q}", label=f"target {q + 1}"
        )
    sensing.axhline(
        DETECTION_SNR_DB - outcome.processing_gain_db, color="k", linestyle="--", label="a detection"
    )
    for axes, label in ((rate, "true rate (bit/s/Hz)"), (sensing, "sensing SINR (dB)")):
        axes.set(xlim=(run.from_s, run.seconds), ylabel=label)
        axes.legend(fontsize="small", loc="lower right", ncols=4, markerscale=4)
        axes.grid(alpha=0.3)
    sensing.set_xlabel("time (s)")
