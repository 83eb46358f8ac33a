"""The physical convention against hardware simulated from first principles, in metres, with exp(−jkr)."""

import cmath
import math

import numpy as np
import pytest

import isaccd
from isaccd.drivers.radio.fields import EstimateFormat, estimate_from_fields, plan_fields
from isaccd.model import Geometry, Service, ideal_stack
from isaccd.optimizer.realtime import RealtimeSolver

WAVELENGTH = 299_792_458 / 10e9
WAVENUMBER, PITCH, GAP = 2 * math.pi / WAVELENGTH, WAVELENGTH / 2, WAVELENGTH / 4
SERVICE = Service(max_power_w=10)
USERS, TARGETS = [(5, 25, -15), (30, 12, -15), (22, 30, -15)], [(-10, 22, -15), (14, 10, -15)]


def atoms(layer):
    return [((ix - 2) * PITCH, layer * GAP, (iz - 2) * PITCH) for iz in range(5) for ix in range(5)]


def antennas(count):
    return [((n - (count - 1) / 2) * PITCH, 0, 0) for n in range(count)]


def hop(sources, sinks):
    """The first Rayleigh–Sommerfeld integral, for outgoing waves exp(−jkr)."""

    def gain(r):
        return (
            PITCH**2
            / (2 * math.pi)
            * GAP
            / r**2
            * (1 / r + 1j * WAVENUMBER)
            * cmath.exp(-1j * WAVENUMBER * r)
        )

    return np.array([[gain(math.dist(source, sink)) for source in sources] for sink in sinks])


def path(point):
    """From each atom of the last layer to a point, and by reciprocity back."""
    r = np.array([math.dist(point, atom) for atom in atoms(3)])
    return WAVELENGTH / (4 * math.pi) * r**-1.25 * np.exp(-1j * WAVENUMBER * r)


def outward(x, states):
    place = antennas(6)
    for layer in (1, 2, 3):
        x, place = (
            np.exp(2j * math.pi * states[layer - 1] / 8)[:, None] * (hop(place, atoms(layer)) @ x),
            atoms(layer),
        )
    return x


def inward(field, states):
    for layer in (3, 2, 1):
        sinks = atoms(layer - 1) if layer > 1 else antennas(4)
        field = hop(atoms(layer), sinks) @ (np.exp(2j * math.pi * states[layer - 1] / 8)[:, None] * field)
    return field


def on_air(plan, echoes):
    """True rates, DEP bounds and sensing SINRs in dB. Columns are unit-power sources, the users' first."""
    powers, axes = np.linalg.eigh(plan["R0"])
    field = outward(np.hstack([plan["w"].T, axes * np.sqrt(np.abs(powers))]), plan["states"])
    noise = SERVICE.user_noise_w
    heard = np.abs([path(user) @ field for user in USERS]) ** 2
    rate = np.log2(1 + np.diag(heard) / (heard.sum(axis=1) - np.diag(heard) + noise))
    heard = np.abs([path(target) @ field for target in TARGETS]) ** 2
    excess = heard[:, :3].sum(axis=1) / (heard[:, 3:].sum(axis=1) + noise)
    dep = 1 - np.sqrt(1000 * (excess - np.log1p(excess)) / 2)
    read = np.array(
        [np.sum(np.abs(plan["u"].conj() @ inward(A @ field, plan["states"])) ** 2, 1) for A in echoes]
    )
    clutter = read.sum(axis=0) - np.diag(read) + noise * np.sum(np.abs(plan["u"]) ** 2, axis=1)
    return rate, dep, 10 * np.log10(np.diag(read) / clutter)


def solve(convention, **extra):
    geometry = Geometry(rx_antennas=4, convention=convention)
    fields = {"h": np.array([*map(path, USERS)]), "a": np.array([*map(path, TARGETS)]), **extra}
    estimate = estimate_from_fields(fields, EstimateFormat(geometry, csi_error=1e-5))
    plan = plan_fields(RealtimeSolver(ideal_stack(geometry), SERVICE).solve(estimate, 300).plan)
    assert plan["covert"]
    return plan


def point(place):
    return np.outer(path(place), path(place))


@pytest.mark.parametrize("extended", [False, True], ids=["point targets", "extended targets"])
def test_the_certificate_is_true_and_tight_on_physical_hardware(extended):
    echoes = [point((x, y, z)) + extended * 0.7 * point((x + 3, y, z + 2)) for x, y, z in TARGETS]
    plan = solve("physical", A=np.array(echoes) if extended else None)
    rate, dep, sinr_db = on_air(plan, echoes)
    certified = plan["certificate"]
    assert (rate >= certified["rate"]).all() and (dep >= certified["dep"]).all()
    assert (sinr_db >= certified["sensing_sinr_db"]).all()
    assert sinr_db == pytest.approx(certified["sensing_sinr_db"], abs=0.5)
    unconjugated = on_air(plan | {"u": plan["u"].conj()}, echoes)[2]
    assert unconjugated.min() < sinr_db.min() - 1


def test_the_librarys_beams_are_those_that_a_radio_applies():
    h, a = np.array([*map(path, USERS)]), np.array([*map(path, TARGETS)])
    stack = ideal_stack(Geometry(rx_antennas=4, convention="physical"))
    estimate = isaccd.make_estimate(h, a, csi_error=1e-5, convention="physical")
    plan = isaccd.solve(estimate, stack, SERVICE, budget_ms=300).plan
    beams = vars(plan.beams) | {"states": plan.pattern.states}
    sinr_db = on_air(beams, [point(place) for place in TARGETS])[2]
    assert sinr_db == pytest.approx(plan.certificate.sensing_sinr_db, abs=0.5)


def test_channels_and_a_stack_of_different_conventions_do_not_pass_in_silence():
    h, a = np.array([*map(path, USERS)]), np.array([*map(path, TARGETS)])
    stack = ideal_stack(Geometry(convention="physical"))
    with pytest.raises(isaccd.InputError, match="make_estimate must be told"):
        isaccd.solve(isaccd.make_estimate(h, a), stack, SERVICE)
    plan = isaccd.solve(isaccd.make_estimate(h.conj(), a.conj(), convention="paper"), stack, SERVICE).plan
    with pytest.raises(isaccd.InputError, match="make_estimate must be told"):
        isaccd.certify(isaccd.make_estimate(h, a), plan.pattern, plan.beams, SERVICE)
    with pytest.warns(UserWarning, match="false on real hardware"):
        isaccd.solve(
            isaccd.make_estimate(h, a, convention="physical"), ideal_stack(Geometry()), SERVICE, budget_ms=5
        )


def test_the_papers_convention_fails_on_physical_hardware():
    rate, dep, _ = on_air(solve("paper"), [point(place) for place in TARGETS])
    assert rate.min() < 0.1 or dep.min() < 0.9
