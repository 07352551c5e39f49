"""What the parts agree on, as far as it needs no second device."""

import jax
import numpy as np
import pytest

import jaxsbp as sbp
from jaxsbp.core.shards import device_mesh, in_rounds


@pytest.mark.parametrize("seed", range(5))
def test_every_message_travels_once_and_no_part_sends_or_receives_two_in_a_round(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 500, (12, 12)) * (rng.random((12, 12)) < 0.3)
    rounds, room = in_rounds(counts), np.zeros_like(counts)
    for own in rounds:
        senders, receivers = zip(*own.pairs, strict=True)
        assert len(set(senders)) == len(set(receivers)) == len(own.pairs)
        assert not room[senders, receivers].any()
        room[senders, receivers] = own.last - own.first
    assert (room >= counts).all()
    # The bound of a greedy edge colouring.
    assert len(rounds) < (counts > 0).sum(axis=0).max() + (counts > 0).sum(axis=1).max()


def test_the_only_device_is_the_case_of_one_part():
    assert device_mesh(jax.local_devices()[:1]) is None


@pytest.mark.parametrize("devices", [[], "cpu", 4, jax.devices()[:1] * 2])
def test_other_things_than_distinct_devices_are_refused(devices):
    with pytest.raises(sbp.InputError, match="distinct devices"):
        device_mesh(devices)
