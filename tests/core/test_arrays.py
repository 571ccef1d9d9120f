"""Every door takes NumPy arrays in any layout, and gives what it gives for a plain copy."""

import numpy as np
import pytest
import torch

import cadtorch
from cadtorch import InputError
from cadtorch._core.arrays import as_tensor
from cadtorch.unsourced import CodedScheme, TreeCode

from helpers import small


def reversed_strides(array):
    return np.flip(np.flip(array).copy())


def big_endian(array):
    return array.astype(array.dtype.newbyteorder(">"))


def read_only(array):
    return np.broadcast_to(array, array.shape)


def in_a_record(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def doors(layout):
    random = np.random.default_rng(0)

    def given(*shape, complex_=False):
        return layout(random.normal(size=(*shape, 2)) @ [1, 1j if complex_ else 0])

    keys = {"pilots": given(10, 60, complex_=True), "ap_positions": given(1, 2), "fading": given(9, 2, complex_=True)}
    scene = small(**keys, active=None, activity=layout(random.uniform(size=60))).sample(1)
    table = cadtorch.scenarios.measured(given(7, 1)).sample(1)
    active, channels = layout(scene.active.numpy().astype(float)), layout(scene.channels.numpy())
    own = cadtorch.Scene(scene.observation, active, channels=channels)
    observation = cadtorch.Observation(given(1, 10, 1, complex_=True), keys["pilots"], layout(np.ones(1)))
    aer = cadtorch.error_rates(cadtorch.MLLocal(iterations=1)(scene.observation), active)["aer"]
    scheme, bits = CodedScheme(24, 200), layout(random.integers(2, size=(1, 24)))
    coded = [scheme.observe(given(200, 1, complex_=True)).y, scheme.encode(bits), TreeCode(24, 12, [0, 0]).encode(bits)]
    return [scene.observation.y, table.observation.y, own.active, own.channels, observation.y, aer, *coded]


@pytest.mark.parametrize("layout", [reversed_strides, big_endian, read_only, in_a_record])
def test_any_layout_gives_the_same(layout):
    torch.testing.assert_close(doors(layout), doors(np.array), rtol=0, atol=0)


def test_long_doubles_are_narrowed_and_ragged_lists_are_named():
    assert as_tensor("x", np.ones(2, np.clongdouble)).dtype == torch.complex128
    with pytest.raises(InputError, match="x must be an array of numbers"):
        as_tensor("x", [[1, 2], [3]])
