"""Room for a missing home's safe share is kept only on the circuits that it can load."""

from dataclasses import replace

import pytest

from peakshift.allocation.occupancy import HomeCircuits, Occupancy, Occupant, Vacancies
from peakshift.home.state import decode_state, encode
from tests.helpers.virtual_days import home_config_of
from tests.library.allocation.test_book_through_changes import BOARD_A, CAR, Board, community

ON_MAIN = CAR | {"circuit": "main"}


class Block(Board):
    """The first two homes have a car on the board, and the others one on the main."""

    def __init__(self):
        super().__init__(1, 1, 1, 1, started=False)
        self.garage, self.neighbour, *self.flats = self.homes
        self.on_main = {flat.id for flat in self.flats}
        for home in self.homes:
            table = {"id": home.id, "devices": [ON_MAIN if home in self.flats else CAR]}
            config = home_config_of(table, size=4, **community())
            home.agent.settings = replace(home.agent.settings, home_config=config)
            home.start()
        self.live(30)

    def board_a(self):
        return sum(amps for name, amps in self.offers_a().items() if name not in self.on_main)

    def highest_a(self, seconds):
        return max((self.live(5), self.board_a())[1] for _ in range(seconds // 5))


@pytest.mark.parametrize("restart", ["none", "with its disk", "with nothing stored"])
def test_missing_homes_with_no_device_on_a_board_take_none_of_it(restart):
    block = Block()
    for flat in block.flats:
        flat.crash()
    if restart != "none":
        block.garage.crash()
        if "nothing" in restart:
            state = decode_state(block.garage.disk["daily"])
            state.street.vacancies = Vacancies()
            block.garage.disk["daily"] = encode(state)
        block.garage.start()
    block.hurry(block.garage, block.neighbour)
    assert block.highest_a(400) <= BOARD_A
    assert block.board_a() == BOARD_A


def test_a_shortfall_has_a_figure_only_while_the_plan_had_all_of_the_room():
    block = Block()
    block.garage.wish("charge", energy_kwh=38, ready_by="23:00")
    block.neighbour.wish("charge", energy_kwh=38, ready_by="23:00")
    block.live(30)
    assert "kWh short" in block.garage.view().shortfalls[0]
    block.flats[0].crash()
    block.garage.wish("charge", energy_kwh=37, ready_by="23:00")
    block.live(200)
    assert "may be short" in block.garage.view().shortfalls[0]


@pytest.mark.parametrize("heard", [False, True], ids=["while cut off", "before it is cut off"])
def test_a_car_that_is_moved_to_a_board_takes_its_share_there_only_once_it_is_counted(heard):
    block = Block()
    moved = block.flats[-1]
    others = [home.id for home in block.homes if home is not moved]
    block.hurry(*block.homes)
    if not heard:
        block.network.partition([moved.id], others)
    block.update(moved, [CAR])
    block.on_main.remove(moved.id)
    if heard:
        block.live(30)
        block.network.partition([moved.id], others)
    for home in (moved, block.garage):
        home.crash()
        home.start()
    assert block.highest_a(600) <= BOARD_A
    turns = block.words[moved.id].turns
    assert bool(turns) == heard and not block.offers_a()[moved.id]
    assert BOARD_A - 1 <= block.board_a() + (turns.current_a if turns else 0) <= BOARD_A


def test_a_home_that_is_new_on_a_circuit_does_not_pass_for_the_one_that_is_missing_there():
    moved = HomeCircuits(0, (), ("garage",))
    occupancy = Occupancy([Occupant(moved, moved.answered(), True)], 0, 3)
    assert occupancy.missing("garage", Vacancies(0, 1, {"garage": 2}), 3) == 1


def test_what_was_said_under_other_settings_or_by_a_lost_disk_makes_no_room():
    flat = Occupant(HomeCircuits(0, ()), HomeCircuits(0, ()), False)
    assert Occupancy([flat], 0, 2).missing("garage", Vacancies(), 2) == 1
    assert Occupancy([flat], 1, 2).missing("garage", Vacancies(0, 1, {"garage": 1}), 2) == 2
    assert Occupancy([flat, flat], 0, 2).missing("garage", Vacancies(), 3) == 1
