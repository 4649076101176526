"""Small MATPOWER cases with DC lines and angle limits, for the tests and the Octave benchmark."""


def bus(number, kind, demand):
    return f"{number} {kind} {demand} 0 0 0 1 1 0 230 1 1.1 0.9"


def gen(at, pmax, pmin=0):
    return f"{at} 0 0 0 0 1 100 1 {pmax} {pmin}" + " 0" * 11


def branch(start, end, x, rates="0 0 0", tap=0, shift=0, angles="-360 360"):
    return f"{start} {end} 0 {x} 0 {rates} {tap} {shift} 1 {angles}"


def dcline(start, end, pmin, pmax, loss0=0, loss1=0, status=1):
    return f"{start} {end} {status} 0 0 0 0 1 1 {pmin} {pmax} 0 0 0 0 {loss0} {loss1}"


def padded(*rows):
    """Rows of a cost table, filled with zeros to one length."""
    width = max(len(row.split()) for row in rows)
    return [row + " 0" * (width - len(row.split())) for row in rows]


RING = {
    "bus": [bus(1, 3, 0), bus(2, 1, 30), bus(3, 2, 150), bus(4, 1, 20)],
    "gen": [gen(1, 400), gen(3, 300)],
    "branch": [
        branch(1, 2, 0.1),
        branch(2, 3, 0.2),
        branch(3, 4, 0.1),
        branch(1, 4, 0.15, "60 0 0"),
    ],
    "gencost": ["2 0 0 2 12 0", "2 0 0 2 40 0"],
}
"""Power is cheap at bus 1 and needed at bus 3. The rating of L4 keeps some of it from there."""


def ring(**tables):
    """The text of the ring's case file, with some tables added or replaced."""
    text = "function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in (RING | tables).items():
        text += f"mpc.{name} = [\n" + "".join(f"  {row};\n" for row in rows) + "];\n"
    return text


def with_first_line(line, **tables):
    return ring(branch=[line, *RING["branch"][1:]], **tables)


def with_link(line, cost=None):
    return ring(dcline=[line], **({"dclinecost": [cost]} if cost else {}))


ISLANDS = {
    "bus": [*RING["bus"], bus(5, 3, 70), bus(6, 1, 15)],
    "gen": [*RING["gen"], gen(5, 100)],
    "branch": [*RING["branch"], branch(5, 6, 0.1)],
    "gencost": [*RING["gencost"], "2 0 0 2 90 0"],
}

BACKUP = {"gen": [*RING["gen"], gen(2, 200)], "gencost": [*RING["gencost"], "2 0 0 2 70 0"]}
"""With a generator at bus 2, the ring can do without any flow from bus 1 to bus 2."""

CASES = {
    "link": with_link(dcline(1, 3, 0, 25)),
    "link with losses": with_link(dcline(1, 3, 0, 25, 1.5, 0.04)),
    "link in reverse": with_link(dcline(3, 1, -25, 25)),
    "link in reverse with losses": with_link(dcline(3, 1, -25, 25, 1.5, 0.04)),
    "link forced into reverse": with_link(dcline(1, 3, -40, -10, 1.5, 0.04)),
    "link forced forward": with_link(dcline(3, 1, 10, 40, 1.5, 0.04)),
    "link without limits": with_link(dcline(1, 3, "-Inf", "Inf", 1, 0.03)),
    "link with a fixed flow": with_link(dcline(1, 3, 15, 15, 1, 0.03)),
    "link with a linear cost": with_link(dcline(1, 3, 0, 25, 1, 0.02), "2 0 0 2 6 50"),
    "link with a quadratic cost": with_link(dcline(1, 3, 0, 90, 1, 0.02), "2 0 0 3 0.4 3 7"),
    "link with a cost in reverse": with_link(dcline(3, 1, -90, 90, 1, 0.02), "2 0 0 3 0.4 3 7"),
    "link with a straight curve": with_link(dcline(1, 3, 0, 25), "1 0 0 3 0 9 10 59 20 109"),
    "link with a kink at its limit": with_link(dcline(1, 3, 0, 25), "1 0 0 3 -9 45 0 0 9 45"),
    "link out of service": ring(
        dcline=[dcline(1, 3, 0, 99, status=0), dcline(1, 3, 0, 25)],
        dclinecost=["2 0 0 2 1 0", "2 0 0 2 6 0"],
    ),
    "link between islands": ring(**ISLANDS, dcline=[dcline(1, 6, -60, 60, 2, 0.05)]),
    "links between islands": ring(
        **ISLANDS, dcline=[dcline(6, 1, -60, 60, 2, 0.05), dcline(5, 3, 0, 50, 0, 0.02)]
    ),
    "angle both ways": with_first_line(branch(1, 2, 0.1, angles="-2 2")),
    "angle from above": with_first_line(branch(1, 2, 0.1, angles="-360 2")),
    "angle from below": with_first_line(branch(2, 1, 0.1, angles="-2 360")),
    "angle on the idle side": with_first_line(branch(1, 2, 0.1, angles="-2 400")),
    "angle of at most 0": with_first_line(branch(1, 2, 0.1, angles="-30 0"), **BACKUP),
    "angle of at least 0": with_first_line(branch(2, 1, 0.1, angles="0 360"), **BACKUP),
    "angle of two zeros": with_first_line(branch(1, 2, 0.1, angles="0 0")),
    "angle that forces a flow": with_first_line(branch(1, 2, 0.1, angles="-9 -0.5"), **BACKUP),
    "angle with a shift": with_first_line(branch(1, 2, 0.1, shift=-1.5, angles="-1 2")),
    "angle with a shift and a tap": with_first_line(branch(1, 2, 0.1, "0 0 0", 0.9, 1, "-1 3")),
    "angle with a negative reactance": with_first_line(branch(1, 2, -0.05, angles="-1.5 9")),
    "angle with a negative reactance and a shift": with_first_line(
        branch(1, 2, -0.05, shift=1, angles="-1 9")
    ),
    "angle that cannot be met": with_first_line(branch(1, 2, 0.1, angles="40 50")),
    "angle and link": with_first_line(
        branch(1, 2, 0.1, angles="-2 2"), dcline=[dcline(1, 2, -20, 20, 1, 0.03)]
    ),
}
