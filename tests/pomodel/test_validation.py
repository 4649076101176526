"""A fault's message names the key, the value and what is allowed."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pytest

from pomodel import InputError
from pomodel.validation import Number, Text, Whole, between, expecting, validate
from training import Settings


@dataclass
class Farm:
    name: Annotated[Text | list[Text], expecting("a name or a list of names")]
    share: Annotated[Number, between(0, 1)] = 0.5
    turbines: Whole = 1


@dataclass
class Park:
    farms: list[Farm]


@pytest.mark.parametrize(
    ("farm", "message"),
    [
        ({"name": 3}, "name must be a name or a list of names, not 3"),
        ({"name": "b", "share": 2}, "share must be at most 1, not 2"),
        ({"name": "b", "share": "0.5"}, "share must be a number, not '0.5'"),
        ({"name": "b", "share": float("nan")}, "share must be a number, not nan"),
        ({"name": "b", "turbines": True}, "turbines must be a number, not True"),
        ({"name": "b", "turbines": 2.5}, "turbines must be a whole number, not 2.5"),
        ({"name": "b", "shares": 1}, "unknown key 'shares'. Did you mean 'share'"),
        ({}, "the key 'name' is missing"),
    ],
)
def test_a_fault_is_named_with_its_place(farm, message):
    with pytest.raises(InputError, match=f"^farms number 2: {message}"):
        validate(Park, {"farms": [{"name": "a"}, farm]})


def test_settings_take_numpys_numbers_and_are_checked_when_replaced():
    settings = Settings(seed=np.int64(3), epochs=5.0, risk=np.float32(0.25))
    assert (type(settings.seed), type(settings.epochs), settings.risk) == (int, int, 0.25)
    with pytest.raises(InputError, match="map must be 'linear', 'mlp' or a function, not 'tree'"):
        replace(settings, map="tree")
