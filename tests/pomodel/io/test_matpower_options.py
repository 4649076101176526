"""DC lines, angle limits, emergency ratings, bus types and cost curves in MATPOWER files."""

import warnings

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

from pomodel import DataWarning, InputError, RobustOPF, System, read_network
from pomodel.io.m_parser import parse_m
from tests.oracles.feasibility import is_feasible
from tests.oracles.packages import package
from tests.oracles.small_cases import (
    CASES,
    ISLANDS,
    RING,
    branch,
    bus,
    dcline,
    gen,
    padded,
    ring,
    with_first_line,
    with_link,
)

pytestmark = pytest.mark.filterwarnings("error::pomodel.DataWarning")

NEITHER = {"dc_lines": False, "angle_limits": False}
MATPOWER = {  # From python -m docs.benchmarks.octave.
    "link in reverse with losses": 3867.5,
    "link forced into reverse": 4840.416667,
    "link with a cost in reverse": 3955.705667,
    "link with a kink at its limit": 3971.666667,
    "links between islands": 7421.929875,
    "angle of at most 0": 8600,
    "angle with a shift and a tap": 5906.800609,
    "angle with a negative reactance and a shift": 5124.893104,
}


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "ring.m").write_text(text)
        return read_network(tmp_path / "ring.m", **options)

    return call


def cost(network):
    return RobustOPF(System(network), regularization=0).solve().objective


def first_angles(network):
    return tuple(network.lines.loc["L1", ["min_angle_deg", "max_angle_deg"]])


@pytest.mark.parametrize("name", MATPOWER)
def test_costs_match_matpower(read, name):
    warnings.simplefilter("ignore", DataWarning)
    assert cost(read(CASES[name])) == approx(MATPOWER[name], rel=1e-6)


def test_shipped_cases_match_matpower():
    network = read_network("pglib:case3_lmbd__sad")
    assert cost(network) == approx(5849.884383, rel=1e-6)
    file = package("matpower") / "lib/t/t_case9_dcline.m"
    network = read_network(file, angle_limits=False)
    assert list(network.links.index) == ["DC1", "DC2", "DC4"]
    assert cost(network) == approx(6376.217923, rel=1e-6)
    assert is_feasible(network) and not is_feasible(read_network(file))


def test_dc_lines_and_angle_limits_are_left_out_only_on_request(read):
    network = read(CASES["angle and link"])
    assert list(network.links.index) == ["DC1"] and first_angles(network) == (-2, 2)
    network = read(CASES["angle and link"], **NEITHER)
    assert network.links.empty and first_angles(network) == (-np.inf, np.inf)
    assert cost(network) == approx(cost(read(ring())))


def test_a_file_needs_no_dc_lines_or_angle_limits(read):
    assert read(ring()).links.empty
    assert read(with_link(dcline(1, 3, 0, 9, status=0), "2 0 0 2 1 0")).links.empty
    short = ring(branch=[row.removesuffix(" -360 360") for row in RING["branch"]])
    assert first_angles(read(short)) == (-np.inf, np.inf)


def test_a_negative_limit_holds_at_the_to_bus(read):
    with pytest.warns(DataWarning, match="DC1 can make power"):
        link = read(with_link(dcline(3, 1, -50, 25, 1, 0.04))).links.loc["DC1"]
    assert link.pmin_mw - link.loss_mw - link.loss_share * link.pmin_mw == approx(-50)
    assert (link.from_bus, link.to_bus, link.pmax_mw) == ("3", "1", 25)


def test_a_straight_curve_is_a_price(read):
    link = read(CASES["link with a straight curve"]).links.loc["DC1"]
    assert (link.energy_price, link.fixed_cost) == (5, 9)


def test_a_link_to_an_isolated_bus_is_left_out(read):
    text = ring(bus=[*RING["bus"], bus(5, 4, 9)], dcline=[dcline(1, 5, 0, 9), dcline(1, 3, 0, 9)])
    assert list(read(text).links.index) == ["DC2"]


def test_code_on_dc_lines_is_followed(read):
    code = (
        "c = idx_dcline; mpc.dcline(1, c.PMAX) = 7; mpc.dcline(:, c.QMINF) = limit(1);\n"
        "mpc = toggle_dcline(mpc, 'on');"
    )
    assert read(CASES["link"] + code).links.pmax_mw["DC1"] == 7


def test_a_mat_file_gives_the_same(read, tmp_path):
    text = CASES["link with a quadratic cost"].replace("-360 360", "-2 3")
    savemat(tmp_path / "ring.mat", {"mpc": parse_m(text).fields | {"version": "2"}})
    from_mat, from_m = read_network(tmp_path / "ring.mat"), read(text)
    assert from_mat.links.equals(from_m.links) and from_mat.lines.equals(from_m.lines)


@pytest.mark.parametrize("field", ["branchdc", "dcbranch"])
def test_a_dc_grid_is_refused_unless_dc_lines_are_left_out(read, field):
    text = ring(**{field: ["1 2 0.05"]})
    with pytest.raises(InputError, match=f"DC grid .*{field}.*--no-dc-lines"):
        read(text)
    assert cost(read(text, dc_lines=False)) == approx(cost(read(ring())))


@pytest.mark.parametrize(
    ("code", "field"),
    [
        ("mpc.A = sparse(1, 5, 1); mpc.u = 0.5;", "A"),
        ("mpc.N = [0 0 0 0 1 0]; mpc.Cw = 100;", "N"),
        ("mpc.if.map = [1 1]; mpc.userfcn.formulation.fcn = @limits;", "if"),
    ],
)
def test_user_constraints_and_costs_are_refused(read, code, field):
    with pytest.raises(InputError, match=f"user constraints or costs.* remove the field {field} "):
        read(ring() + code)


def test_fields_that_matpower_would_not_use_are_no_obstacle(read):
    code = "mpc.A = []; mpc.dcline = []; mpc.if.map = [1 1];"
    assert cost(read(ring() + code)) == approx(cost(read(ring())))


LINK = dcline(1, 3, 0, 25)
REFUSED = [
    (with_link(dcline(1, 9, 0, 25)), "line 25, dcline row 1: unknown bus '9'"),
    (with_link(dcline(1, 3, 30, 25)), "dcline row 1: DC line DC1 has PMIN above PMAX"),
    (with_link(dcline(1, 3, 0, "NaN")), r"dcline row 1: PMAX \(column 11\)"),
    (with_link(dcline(1, 3, 0, 25, 0, 2)), "dcline row 1: .*DC1 loses all of its flow"),
    (with_link(dcline(1, 3, -1, 0, 2)), "dcline row 1: .*DC1 cannot cover LOSS0"),
    (with_link("1 3 1 0 0"), "dcline row 1: the table has 5 columns, but needs at least 17"),
    (with_link(LINK, "1 0 0 3 0 0 10 50 20 150"), "dclinecost row 1: .*DC1 has prices from 5 to"),
    (with_link(LINK, "1 0 0 3 0 0 10 50 20 60"), "dclinecost row 1: .*DC1 is not convex"),
    (with_link(LINK, "2 0 0 4 1 0 0 0"), "dclinecost row 1: .*DC1 is cubic"),
    (ring(dcline=[LINK] * 2, dclinecost=["2 0 0 2 1 0"]), "1 rows .* each of the 2 DC lines"),
    (with_link(LINK) + "mpc.dcline(:, 11) = f(1);", "line 27: mpc.dcline cannot be read"),
    (with_link(LINK) + "mpc.dclinecost = f(1);", "line 27: mpc.dclinecost cannot be read"),
    (with_first_line(branch(1, 2, 0.1, angles="5 -5")), "branch row 1: ANGMIN .* L1 must be below"),
    (with_first_line(branch(1, 2, 0.1, angles="-5 NaN")), r"branch row 1: ANGMAX \(column 13\)"),
    (ring() + "mpc.branch(:, 12) = f(1);", "line 24: mpc.branch cannot be read: 'f'"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_a_fault_stops_only_the_option_that_needs_it(read, text, message):
    with pytest.raises(InputError, match=f"ring.m.*{message}"):
        read(text)
    assert len(read(text, **NEITHER).lines) == 4


@pytest.mark.parametrize(
    ("written", "limits"),
    [
        ("0 0", (-np.inf, np.inf)),
        ("-360 360", (-np.inf, np.inf)),
        ("-Inf Inf", (-np.inf, np.inf)),
        ("-360 20", (-360, 20)),
        ("-361 20", (-np.inf, 20)),
        ("0 400", (0, np.inf)),
        ("-360 0", (-360, 0)),
        ("5 20", (5, 20)),
    ],
)
def test_angle_limits_are_those_of_makeaang(read, written, limits):
    text = with_first_line(branch(1, 2, 0.1, angles=written))
    assert first_angles(read(text)) == limits


def test_the_flows_in_a_solved_case_of_version_1_are_no_angles(read):
    solved = ring(branch=[row.replace("-360 360", "-9 4 9 -4") for row in RING["branch"]])
    assert first_angles(read(solved)) == (-9, 4)
    unmarked = solved.replace("mpc.version = '2';", "").replace(" 0" * 11 + ";", ";")
    for text in (solved.replace("'2'", "'1'"), unmarked):
        assert first_angles(read(text)) == (-np.inf, np.inf)


def emergency_limit(network):
    line = network.lines.loc["L1"]
    return line.limit_mw if np.isnan(line.emergency_limit_mw) else line.emergency_limit_mw


@pytest.mark.parametrize(
    ("rates", "limit"),
    [("50 60 70", 70), ("50 60 0", 60), ("50 0 0", 50), ("0 0 0", np.inf), ("50 -1 Inf", np.inf)],
)
def test_the_emergency_rating_is_the_last_that_is_given(read, rates, limit):
    assert emergency_limit(read(with_first_line(branch(1, 2, 0.1, rates)))) == limit


@pytest.mark.parametrize(
    ("rates", "code"),
    [("50 60 -1", ""), ("50 NaN 0", ""), ("50 60 70", "mpc.branch(:, 8) = f(1);")],
)
def test_a_bad_emergency_rating_is_refused_only_for_outages(read, rates, code):
    network = read(with_first_line(branch(1, 2, 0.1, rates)) + code)
    assert cost(network) == approx(cost(read(with_first_line(branch(1, 2, 0.1, "50 0 0")))))
    with pytest.raises(InputError, match="RATE_C of line L1"):
        System(network, contingencies="all")


def test_two_reference_buses_in_one_island_are_ordinary_buses(read):
    with pytest.warns(DataWarning, match=r"more than one reference bus \(type 3\): 5, 6\."):
        network = read(ring(**ISLANDS).replace(bus(6, 1, 15), bus(6, 3, 15)))
    assert cost(network) == approx(cost(read(ring(**ISLANDS))))


@pytest.mark.parametrize("kind", [0, 5, -2, 1.5, "NaN", "Inf"])
def test_an_unknown_bus_type_is_refused(read, kind):
    with pytest.raises(InputError, match="bus row 2: the bus type"):
        read(ring().replace(bus(2, 1, 30), bus(2, kind, 30)))


def with_curve(points, pmax=90, pmin=0):
    """The ring with a third generator, whose cost has these points."""
    curve = f"1 0 0 {len(points.split()) // 2} {points}"
    return ring(gen=[*RING["gen"], gen(2, pmax, pmin)], gencost=padded(*RING["gencost"], curve))


@pytest.mark.parametrize(
    "points",
    [
        "0 0 40 800 80 1200 50000 9e8",  # A costly last point
        "-9000 9e8 0 0 40 800 80 1200",  # A costly first point
        "0 1e7 40 10000800 80 10001200",  # A large constant
        "0 0 40 800 80 1590 50000 9e8",  # A slight fall
        "0 0 40 0.008 80 0.012",  # Small units
    ],
)
def test_no_other_number_hides_a_fall_in_price(read, points):
    with pytest.raises(InputError, match="gencost row 3: .*G3 is not convex: .* at 40 MW"):
        read(with_curve(points))


def test_a_straight_curve_may_be_rounded_to_cents(read):
    points = " ".join(f"{mw} {mw * 23.4567:.2f}" for mw in range(0, 91, 3))
    assert len(read(with_curve(points)).cost_curves["G3"]) == 31


@pytest.mark.parametrize(
    ("points", "mw", "fixed"), [("0 0 0 0 0 0", 0, 0), ("0 25", 0, 25), ("8 90 8 90", 8, 90)]
)
def test_a_unit_with_a_fixed_output_needs_only_one_point(read, points, mw, fixed):
    network = read(with_curve(points, mw, mw))
    assert not network.cost_curves
    assert tuple(network.generators.loc["G3", ["energy_price", "fixed_cost"]]) == (0, fixed)


def test_a_unit_that_can_move_needs_a_price(read):
    with pytest.raises(InputError, match=r"G3 has only the point \(0 MW, 0 \$/h\).* 0 to 90 MW"):
        read(with_curve("0 0 0 0"))
