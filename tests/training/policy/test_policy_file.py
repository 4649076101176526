import json

import numpy as np
import pandas as pd
import pytest

from pomodel import Budget, InputError, RobustOPF, TransformedBox
from tests.support import DATA, study
from training import Settings, fit, load_policy, save_policy


@pytest.fixture(scope="module")
def policy():
    case = study("case5")
    return fit("p-all", RobustOPF(case.system), case.train, Settings(epochs=2)).policy


def test_a_saved_policy_prescribes_the_same(policy, tmp_path):
    save_policy(policy, tmp_path / "p.json")
    contexts = study("case5").test
    again = load_policy(tmp_path / "p.json").prescribe(contexts)
    pd.testing.assert_frame_equal(again, policy.prescribe(contexts), check_exact=True)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda d: d.pop("map"), "'map' is missing"),
        (lambda d: d.update(version=99), "Upgrade pomodel"),
        (lambda d: d.pop("format"), "no pomodel-policy file"),
        (lambda d: d["map"]["weights"].pop(), "do not agree"),
        (lambda d: d["map"]["weights"][0].pop(), "rows of one length"),
        (lambda d: d["map"]["weights"][0].__setitem__(0, float("nan")), "finite numbers"),
        (lambda d: d["map"].update(kind="os.system"), "map is a os.system, which is no part"),
        (lambda d: d["features"]["scale"].__setitem__(0, 0), "must be positive"),
        (lambda d: d["resources"].pop(), "do not agree"),
    ],
)
def test_a_damaged_policy_names_its_cause(policy, tmp_path, damage, cause):
    path = tmp_path / "p.json"
    save_policy(policy, path)
    data = json.loads(path.read_text())
    damage(data)
    path.write_text(json.dumps(data))
    with pytest.raises(InputError, match=cause):
        load_policy(path)


@pytest.mark.parametrize("name", ["budget", "mlp-transformed"])
def test_the_columns_of_a_prescription_give_back_the_whole_set(name):
    policy = load_policy(DATA / "formats" / "v1" / f"policy-{name}.json")
    contexts = pd.read_csv(DATA / "formats" / "v1" / "contexts.csv")
    row, names = policy.prescribe(contexts).iloc[0], [each.name for each in policy.resources]

    def vector(column):
        return [row[f"{resource}_{column}"] for resource in names]

    box = vector("center_mw"), vector("half_width_mw")
    if name == "budget":
        rebuilt = Budget(*box, vector("anchor_mw"), row.budget_below, row.budget_above)
    else:
        rebuilt = TransformedBox(*box, np.transpose([vector(f"mixing_{k}") for k in names]))
    directions = np.random.default_rng(0).standard_normal((9, len(names)))
    assert np.allclose(rebuilt.reach(directions), policy.sets(contexts)[0].reach(directions))
