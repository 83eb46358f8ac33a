"""The stack, the channels, plans and the certificate that judges them. No I/O."""

from ..errors import InputError, RunError
from .arrays import Complex, Real, States
from .band import Band
from .certificate import Certificate, certify
from .estimate import Estimate, make_estimate
from .geometry import Convention, Geometry
from .plan import Plan
from .service import Beams, Service, watts
from .stack import Pattern, Stack, ideal_stack

__all__ = [
    "Band",
    "Beams",
    "Certificate",
    "Complex",
    "Convention",
    "Estimate",
    "Geometry",
    "InputError",
    "Pattern",
    "Plan",
    "Real",
    "RunError",
    "Service",
    "Stack",
    "States",
    "certify",
    "ideal_stack",
    "make_estimate",
    "watts",
]
