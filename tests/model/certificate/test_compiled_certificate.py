"""The compiled certificate against its plain numpy form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_certificate import PATTERN, plain_worst_cases, random_case

from isaccd.kernels.hermitian import decompose
from isaccd.model import InputError, Service, certify
from isaccd.model.certificate.detection import divergence
from isaccd.model.scenes import complex_normal

SPECTRA = {
    "spread": lambda rng, n: rng.normal(size=n),
    "graded": lambda rng, n: rng.normal(size=n) * 10.0 ** (-4 * np.arange(n)),
    "repeated": lambda rng, n: rng.integers(-1, 2, n).astype(float),
    "zero": lambda rng, n: np.zeros(n),
}


@settings(max_examples=300)
@given(
    st.integers(0, 999),
    st.integers(1, 20),
    st.sampled_from(list(SPECTRA)),
    st.integers(-140, 140),
    st.booleans(),
)
def test_a_decomposition_gives_the_matrix_back(seed, n, spectrum, exponent, diagonal):
    rng = np.random.default_rng(seed)
    basis = np.eye(n, dtype=complex) if diagonal else np.linalg.qr(complex_normal(rng, n, n))[0]
    matrix = (basis * SPECTRA[spectrum](rng, n) * 10.0**exponent) @ basis.conj().T
    values, axes = np.empty(n), np.empty((n, n), complex)
    decompose(matrix.copy(), values, axes, np.empty(n))
    assert abs(axes @ axes.conj().T - np.eye(n)).max() < 1e-14
    assert abs((axes.T * values) @ axes.conj() - matrix).max() <= 2e-14 * abs(matrix).max()


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_has_no_eigenvalues(entry):
    matrix, values = np.eye(3, dtype=complex), np.empty(3)
    matrix[1, 1] = entry
    decompose(matrix, values, np.empty((3, 3), complex), np.empty(3))
    assert np.isnan(values).all()


@settings(max_examples=12)
@given(st.integers(0, 9999), st.sampled_from([0, 1e-3, 0.1, 2]), st.sampled_from([0, 0.05]))
def test_a_band_agrees_with_plain_numpy(seed, error, evm):
    band, beams = random_case(seed, error)
    service = Service(user_noise_w=0.01, warden_noise_w=0.02, echo_noise_w=0.03, tx_evm=evm)
    sinrs, excess, sensing = plain_worst_cases(band, beams, service)
    certificate = certify(band, PATTERN, beams, service)
    np.testing.assert_allclose(certificate.rate, np.log2(1 + sinrs).mean(axis=0), 1e-6, 1e-12)
    np.testing.assert_allclose(divergence(certificate.excess_ratio), divergence(excess).mean(axis=0), 1e-6)
    np.testing.assert_allclose(certificate.sensing_sinr, sensing.mean(axis=0), 1e-6, 1e-12)
    assert certificate.power_w == pytest.approx(
        (np.vdot(beams.w, beams.w) + np.einsum("fnn", beams.R0).sum()).real / 3
    )


@pytest.mark.parametrize("name", ["h", "a", "left", "right", "alpha", "h_radius", "a_radius", "echo_radius"])
def test_no_kernel_sees_arrays_that_do_not_fit(name):
    band, beams = random_case(5, 0.1)
    with pytest.raises(InputError, match="shape"):
        certify(replace(band, **{name: getattr(band, name)[..., :-1]}), PATTERN, beams, Service())
