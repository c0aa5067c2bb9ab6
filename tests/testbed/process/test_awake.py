import pytest

from fairbed.testbed.process.awake import Leases
from fairbed.testbed.process.idler import SpinPolicy, has_quota


def test_only_a_processor_that_loses_a_tenth_of_its_time_is_kept_awake():
    leases = Leases(0, {0: 7, 1: 7, 5: 7})
    assert leases.update(0.5, {0: 7, 1: 7.04, 5: 7.06}) == {5}
    assert leases.update(2.5, {0: 7.25, 1: 7.2, 5: 7.06}) == {0, 5}


def test_one_stolen_tick_in_a_short_look_is_no_trend():
    assert Leases(0, {0: 0}).update(0.05, {0: 0.01}) == set()


def test_a_processor_may_sleep_again_after_thirty_calm_seconds():
    leases = Leases(0, {0: 0})
    assert [leases.update(now, {0: 0.5}) for now in (1, 30.5, 31.5)] == [{0}, {0}, set()]
    assert leases.update(32, {0: 0.7}) == {0}


@pytest.mark.parametrize(
    ("groups", "file", "text", "expected"),
    [
        ("0::/", "cpu.max", "150000 100000", True),
        ("0::/", "cpu.max", "max 100000", False),
        ("0::/lab.slice/job:1.scope", "lab.slice/cpu.max", "50000 100000", True),
        ("0::/lab.slice", "other.slice/cpu.max", "50000 100000", False),
        ("4:memory:/\n1:cpu,cpuacct:/docker/1f", "cpu/cpu.cfs_quota_us", "50000", True),
        ("1:cpu:/", "cpu/cpu.cfs_quota_us", "-1", False),
    ],
)
def test_a_quota_is_found_on_the_group_or_above_it(tmp_path, groups, file, text, expected):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(text + "\n")
    assert has_quota(groups + "\n", tmp_path) == expected


def test_a_loop_rests_after_a_long_pause_and_spins_again_when_wake_ups_are_slow():
    def after(*losses):
        for lost_s in losses:
            policy.update(lost_s, 0.1)
        return policy.spins

    policy = SpinPolicy()
    assert after(0.0, 0.01, 0.02)
    assert not after(0.1)
    assert not after(0.0, 0.1, 0.0, 0.1, 0.0)
    assert after(0.03, 0.02, 0.03, 0.02)
