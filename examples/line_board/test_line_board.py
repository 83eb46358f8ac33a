"""Install this folder with pip, and then run pytest in it."""

from line_board import LineBoardTwin

from isaccd.drivers.contract import DriverContract


class TestLineBoard(DriverContract):
    driver = "line-board"
    firmware = LineBoardTwin
    atoms = (8, 4)
    states = 4
    options = {"address": 3}  # noqa: RUF012
