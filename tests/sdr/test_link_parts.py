"""The link's code, constellation, phase tracking and retransmission, each on its own."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from isaccd.model.scenes import complex_normal
from isaccd.sdr.link import ldpc
from isaccd.sdr.link.arq import Reassembler, Sender
from isaccd.sdr.link.blocks import WINDOW_BYTES, Block, BlockFormat, Segment
from isaccd.sdr.link.constellation import BITS, KEY_BYTES_PER_CHIP, Chips, to_symbols
from isaccd.sdr.link.equaliser import Equaliser
from isaccd.sdr.link.layout import BitLoading, layout_of
from isaccd.sdr.link.modem import Modem
from isaccd.sdr.link.rate import choose_loading, next_channel
from isaccd.sdr.ofdm.frame import FrameFormat

FRAME = FrameFormat(version=2)
SESSION = b"session!"
EVERY_ROW = (True,) * 48


def only(blocks):
    return lambda block: block if block in blocks else None


@pytest.mark.parametrize(
    ("size", "rate", "eb_n0_db"), [(12, 1 / 30, 4), (48, 1 / 7, 1.5), (979, 1 / 2, 1.5), (979, 4 / 5, 3.5)]
)
def test_the_code_corrects_what_noise_near_its_threshold_does(size, rate, eb_n0_db):
    rng, snr = np.random.default_rng(0), 2 * rate * 10 ** (eb_n0_db / 10)
    blocks = [rng.bytes(size) for _ in range(5)]
    signs = 1 - 2.0 * ldpc.encode(blocks, round(8 * size / rate))
    llrs = 2 * snr * (signs + rng.standard_normal(signs.shape) / snr**0.5)
    assert np.mean(llrs * signs < 0) > 0.02
    llrs[:, 2] = rng.standard_normal(len(llrs))
    assert ldpc.decode(llrs, size, only(blocks)) == [*blocks[:2], None, *blocks[3:]]


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("data", [0, 1])
def test_symbols_are_gaussian_whatever_the_data(bits, data):
    count = 200_000
    chips = Chips.of(np.random.default_rng(bits).bytes(KEY_BYTES_PER_CHIP * count))
    symbols = to_symbols(np.full((bits, count), data, np.uint8), chips)
    # CN(0, 1) is just this: exp(−|x|²) and the phase are uniform, and independent.
    uniform = np.exp(-(np.abs(symbols) ** 2)), np.angle(symbols) / (2 * np.pi) % 1
    assert scipy.stats.chisquare(np.histogram2d(*uniform, 32, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    "turn",
    [
        lambda t, f, rng: 3 * t,
        lambda t, f, rng: 0.8 * np.sin(9 * t),
        lambda t, f, rng: 0.05 * rng.standard_normal(t.shape).cumsum(axis=0),
        lambda t, f, rng: 1.5 * t * f,
    ],
    ids=["an offset", "a swing", "a random walk", "a fast sample clock"],
)
def test_the_phase_is_followed_through_the_payload(turn):
    rng, loading = np.random.default_rng(0), BitLoading(742, 3, 2, EVERY_ROW, slots=1, used=3)
    blocks, modem = [rng.bytes(742) for _ in range(3)], Modem(FRAME, b"key", 1)
    radians = turn(np.linspace(0, 1, 128)[:, None], np.linspace(-1, 1, 48), rng)
    heard = modem.modulate(loading, blocks) * np.exp(1j * radians) + 0.1 * complex_normal(rng, 128, 48)
    assert modem.demodulate(heard.astype(np.complex64), Equaliser(48), only(blocks)) == blocks


def test_another_keys_stream_gives_no_block_and_is_seldom_worth_decoding():
    found = []
    for number in range(40):
        grid = Modem(FRAME, b"another", number).modulate(BitLoading(48), [bytes(48)])
        found += Modem(FRAME, b"key", number).demodulate(grid, Equaliser(48), only([bytes(48)]))
    assert found.count(None) == len(found) < 10


@pytest.mark.parametrize(
    "keys",
    [{}, {"payload_symbols": 16}, {"fft_size": 128, "subcarriers": 96, "rows": 32, "payload_symbols": 50}],
)
def test_every_loading_that_is_chosen_is_read_back(keys):
    frame, rng = FrameFormat(version=2, **keys), np.random.default_rng(0)
    for number, top_db in enumerate(range(-30, 60, 6)):
        sinr = 10 ** (top_db / 10) * (rng.random(frame.rows) < rng.random())
        loading, modem = choose_loading(layout_of(frame), sinr), Modem(frame, b"key", number)
        blocks = [rng.bytes(loading.block_bytes) for _ in range(loading.blocks)]
        grid = modem.modulate(loading, blocks)
        assert modem.demodulate(grid, Equaliser(frame.subcarriers), only(blocks)) == blocks[:1]


def test_a_channel_that_moves_is_forecast_and_noise_is_not():
    rng = np.random.default_rng(0)
    h, step, noise, more_noise = (
        complex_normal(rng, 4, 48, 6) * np.array([1, 0.05, 0.01, 0.01])[:, None, None]
    )

    def astray(one, other):
        """The share of one's power that a null towards the other would miss."""
        sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
        return np.mean(1 - (np.abs(np.sum(one * other.conj(), axis=1)) / sizes) ** 2)

    before = (h - step) * np.exp(2j * np.pi * rng.random((48, 1)))
    assert astray(next_channel(h, before, 0.0), h + step) < 0.05 * astray(h, h + step)
    assert astray(next_channel(h + noise, h + more_noise, 1e-4), h) < 1.2 * astray(h + noise, h)


@pytest.mark.parametrize("size", [12, 200])
def test_a_block_that_is_damaged_of_another_session_or_played_again_much_later_is_refused(size):
    form, block = BlockFormat(size), Block([Segment(70_000, b"data")])
    raw = form.write(block, SESSION)
    assert form.read(raw, SESSION, 69_000) == block
    assert form.read(raw, b"another!", 69_000) is None and form.read(raw, SESSION, 69_000 + 2**23) is None
    for bit in range(8 * size):
        assert form.read((int.from_bytes(raw) ^ 1 << bit).to_bytes(size), SESSION, 69_000) is None


@given(st.lists(st.binary(min_size=1, max_size=300), max_size=12), st.randoms(use_true_random=True))
def test_a_stream_survives_loss_disorder_needless_repeats_and_changes_of_size(pieces, random):
    source = iter(pieces)
    sender, receiver, delivered, on_air = Sender(lambda: next(source, b"")), Reassembler(), b"", []
    for _ in range(3000):
        form = BlockFormat(random.choice([12, 13, 14, 20, 127, 128, 400]))
        block = sender.next_block(form)
        on_air.append((form, block, form.write(block, SESSION)))
        if random.random() < 0.7:
            form, block, raw = on_air.pop(random.randrange(len(on_air)))
            if arrives := random.random() < 0.7:
                delivered += b"".join(map(receiver.add, form.read(raw, SESSION, receiver.delivered).segments))
            if not arrives or random.random() < 0.2:
                sender.lose(block)
            else:
                sender.acknowledge(receiver.delivered)
        if sender.acknowledged == sum(map(len, pieces)):
            break
    assert delivered == b"".join(pieces)


def test_no_more_than_the_window_is_kept_for_a_user_who_acknowledges_nothing():
    sender = Sender(lambda: bytes(1024))
    while sender.next_block(BlockFormat(979)).segments:
        pass
    assert sender.end == WINDOW_BYTES
