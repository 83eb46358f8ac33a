"""What Figures 2 to 8 of the paper show, and the numbers that its text states about them."""

from dataclasses import dataclass, replace

from .cases import PROPOSED, Case

NUMBERS = range(2, 9)
_POWERS_DBM = range(30, 41, 2)
_POWER_AXIS = "maximum transmit power (dBm)"
_SCHEMES = {
    PROPOSED: "proposed",
    "sensing-centric": "sensing-centric",
    "no-covertness": "no covertness",
    "random-phases": "random phases",
    "no-sim": "no SIM",
}


@dataclass(frozen=True)
class Figure:
    """Each curve is one case against its iterations, or else a case for each x.

    inverse: plot the objective 1/SINR in place of the SINR in dB.
    """

    name: str
    title: str
    x_label: str
    curves: dict[str, Case | dict[int, Case]]
    inverse: bool = False

    def cases(self) -> list[Case]:
        curves = self.curves.values()
        return [case for curve in curves for case in ([curve] if isinstance(curve, Case) else curve.values())]


def paper_figures(method: str) -> dict[int, Figure]:
    """By the paper's numbers. Figure 2 compares the paper's two designs, whatever the `method`."""
    base = Case(method)

    def by_power(**changes: str | int) -> dict[int, Case]:
        return {dbm: replace(base, power_dbm=dbm, **changes) for dbm in _POWERS_DBM}

    def by_layers(scheme: str) -> dict[int, Case]:
        case = replace(base, scheme=scheme)
        return {count: case if scheme == "no-sim" else replace(case, layers=count) for count in range(1, 8)}

    designs: dict[str, Case | dict[int, Case]] = {
        f"{design}, Q = {targets}": Case(design, side=3, power_dbm=35, targets=targets)
        for targets in (1, 2)
        for design in ("paper-lmi", "paper-lc")
    }
    antennas: dict[str, Case | dict[int, Case]] = {
        f"{n} antennas": replace(base, antennas=n) for n in (4, 6, 8)
    }
    return {
        2: Figure(
            "phase-designs", "LMI and low-complexity phase updates, 3×3 atoms, 35 dBm", "iteration", designs
        ),
        3: Figure("objective", f"Objective by {method}, 30 dBm", "iteration", antennas, inverse=True),
        4: Figure("convergence", f"Convergence of {method}, 30 dBm", "iteration", antennas),
        5: Figure(
            "layers",
            f"Layers, by {method}, 30 dBm",
            "layers",
            {label: by_layers(scheme) for scheme, label in _SCHEMES.items()},
        ),
        6: Figure(
            "power",
            f"Power, by {method}",
            _POWER_AXIS,
            {label: by_power(scheme=scheme) for scheme, label in _SCHEMES.items()},
        ),
        7: Figure(
            "atoms",
            f"Atoms per layer, by {method}",
            _POWER_AXIS,
            {f"{side * side} atoms": by_power(side=side) for side in (3, 4, 5)},
        ),
        8: Figure(
            "users",
            f"Users, by {method}",
            _POWER_AXIS,
            {f"{users} users": by_power(users=users) for users in (3, 4, 5)},
        ),
    }


@dataclass(frozen=True)
class Claim:
    """The final SINR of `case`, less that of `against` if given, as the paper states it in dB."""

    text: str
    paper_db: float
    case: Case
    against: Case | None = None


def paper_claims(method: str) -> list[Claim]:
    low = Case(method)
    high = Case(method, power_dbm=40)
    one = replace(low, layers=1)
    seven = replace(low, layers=7)
    no_sim = replace(low, scheme="no-sim")
    four = replace(low, antennas=4)
    eight = replace(low, antennas=8)
    nine_atoms = replace(high, side=3)
    four_users = replace(high, users=4)
    five_users = replace(high, users=5)
    random = "random-phases"
    small = Case("paper-lc", side=3, power_dbm=35)
    return [
        Claim("4 antennas", 18.8, four),
        Claim("6 antennas", 20.6, low),
        Claim("8 antennas", 22.3, eight),
        Claim("1 layer", 8, one),
        Claim("7 layers", 35, seven),
        Claim("no SIM", -14, no_sim),
        Claim("random phases, 1 layer", -2, replace(one, scheme=random)),
        Claim("25 atoms, 3 users, 40 dBm", 30, high),
        Claim("9 atoms, 40 dBm", 9.5, nine_atoms),
        Claim("4 users, 40 dBm", 27.2, four_users),
        Claim("5 users, 40 dBm", 3.8, five_users),
        Claim("LMI over low-complexity, 9 atoms, 35 dBm", 0, replace(small, method="paper-lmi"), small),
        Claim("over random phases, 1 layer", 10, one, replace(one, scheme=random)),
        Claim("over random phases, 7 layers", 12, seven, replace(seven, scheme=random)),
        Claim("over random phases, 40 dBm", 13, high, replace(high, scheme=random)),
        Claim("over no SIM, 1 layer", 22, one, no_sim),
        Claim("over no SIM, 7 layers", 50, seven, no_sim),
        Claim("over no SIM, 40 dBm", 34, high, replace(high, scheme="no-sim")),
        Claim("from 4 to 8 antennas", 3.5, eight, four),
        Claim("from 1 to 7 layers", 27, seven, one),
        Claim("from 9 to 25 atoms, 40 dBm", 20.5, high, nine_atoms),
        Claim("from 3 to 4 users, 40 dBm", -2.8, four_users, high),
        Claim("from 3 to 5 users, 40 dBm", -26.2, five_users, high),
    ]
