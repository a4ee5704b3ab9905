"""Who is told what, in virtual time."""

import msgspec
import pytest

from peakshift_service.alerts.policy import RETRY_WAITS_S, AlertCondition, AlertPolicy, Told

METER = AlertCondition("meter", "The meter is gone", "")
HOUR = 3600


def live(policy, holding, until_s, from_s=0, people=None, takes=lambda address, now_s: True):
    """Each try as its time, its address, and the keys that began and ended."""
    tries = []
    for now_s in range(from_s, until_s, 10):
        policy.observe(holding(now_s), now_s)
        for letter in policy.letters(people or {"mail": ""}, now_s):
            tries.append(
                (now_s, letter.address, [c.key for c in letter.begun], [c.key for c in letter.ended])
            )
            if takes(letter.address, now_s):
                policy.delivered(letter)
            else:
                policy.failed(letter, now_s)
    return tries


def test_a_condition_is_told_once_in_time_and_again_when_over_whatever_its_words():
    def holding(now_s):
        return [AlertCondition("meter", f"gone for {now_s} s", "")] if 100 <= now_s <= HOUR else []

    tries = live(AlertPolicy({}, 0), holding, 9 * HOUR)
    assert tries == [(220, "mail", ["meter"], []), (HOUR + 180, "mail", [], ["meter"])]


def test_a_short_fault_is_no_news():
    assert live(AlertPolicy({}, 0), lambda now_s: [METER] * (now_s % HOUR < 100), 5 * HOUR) == []


@pytest.mark.parametrize(
    ("on_s", "off_s", "told"), [(40, 40, 1), (600, 120, 1), (300, 300, 2), (200, 3000, 2)]
)
def test_a_condition_that_flaps_for_a_day_stands_until_it_has_really_ended(on_s, off_s, told):
    tries = live(
        AlertPolicy({}, 0), lambda s: [METER] * (s < 24 * HOUR and s % (on_s + off_s) < on_s), 30 * HOUR
    )
    assert [bool(begun) for _, _, begun, _ in tries] == [True, False] * told
    assert tries[0][0] <= 300 and tries[-1][0] > 23 * HOUR


def test_the_next_days_fault_is_a_new_one():
    tries = live(AlertPolicy({}, 0), lambda now_s: [METER] * (now_s % (24 * HOUR) <= 600), 25 * HOUR)
    assert [now_s % (24 * HOUR) for now_s, *_ in tries] == [120, 780] * 2


@pytest.mark.parametrize(("still", "after"), [(True, []), (False, [(180, "mail", [], ["meter"])])])
def test_a_restart_repeats_nothing_and_still_tells_the_end(still, after):
    live(before := AlertPolicy({}, 0), lambda _: [METER], 600)
    policy = AlertPolicy(msgspec.json.decode(msgspec.json.encode(before.told), type=Told), 0)
    assert live(policy, lambda now_s: [METER] * (still and now_s > 90), HOUR) == after


def test_a_dead_address_is_tried_a_bounded_number_of_times_and_costs_the_others_nothing():
    disk, people = AlertCondition("disk", "", ""), {"dead": "", "mail": ""}
    policy = AlertPolicy({}, 0)
    tries = live(policy, lambda _: [METER], 72 * HOUR, 0, people, lambda address, _: address == "mail")
    assert [address for _, address, *_ in tries] == ["dead", "mail", *["dead"] * len(RETRY_WAITS_S)]
    tries = live(policy, lambda _: [METER, disk], 73 * HOUR, 72 * HOUR, people)
    assert [each[1:3] for each in tries] == [("dead", ["meter", "disk"]), ("mail", ["disk"])]


def test_a_driver_hears_only_of_her_own_and_all_news_shares_a_letter():
    holding = [METER, AlertCondition("car", "", ""), AlertCondition("her car", "", "", "Ada")]
    tries = live(AlertPolicy({}, 0), lambda _: holding, HOUR, 0, {"mail": "", "a": "Ada", "b": "Bo"})
    assert [each[1:3] for each in tries] == [("mail", ["meter", "car"]), ("a", ["her car"])]
