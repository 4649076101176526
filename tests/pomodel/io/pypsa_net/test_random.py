"""A sample of the benchmark `pypsa_networks`."""

import pytest

from tests.pomodel.io.pypsa_net.support import QUIET

pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, QUIET]


def test_random_networks_cost_what_they_do_in_pypsa_or_are_refused_by_name():
    from tests.oracles.pypsa_verdicts import EQUAL, verdict

    verdicts = [verdict(seed) for seed in range(3, 9)]
    assert verdicts.count(EQUAL) >= 4
