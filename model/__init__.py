"""The stack, the channels, plans and the certificate that judges them. No I/O."""

from ..errors import InputError, RunError
from ..kernels.arrays import Complex, Real, States
from .band import Band
from .certificate.certify import Certificate, certify
from .certificate.plan import Plan
from .estimate import Estimate, make_estimate
from .service import Beams, Service, watts
from .stack.cascade import Pattern, Stack, ideal_stack
from .stack.geometry import Convention, Geometry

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
