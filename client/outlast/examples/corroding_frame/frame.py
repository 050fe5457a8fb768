"""A steel portal frame with fixed feet, by finite elements. Needs `pip install PyNiteFEA`.

Units are kN and m, except for walls in mm and stresses in MPa.
"""

from Pynite import FEModel3D

SPAN, HEIGHT = 8.0, 4.0
WIDTH = 0.25  # of the square hollow sections


def stresses(column_wall: float, beam_wall: float, wind: float, roof: float) -> dict[str, float]:
    """The greatest stress in the leeward column and in the beam.

    `wind` pushes at the eaves, and `roof` is spread along the beam.
    """
    frame = FEModel3D()
    frame.add_material("steel", E=210e6, G=81e6, nu=0.3, rho=0)
    for name, wall in (("column", column_wall), ("beam", beam_wall)):
        inside = WIDTH - 2 * wall / 1000
        inertia = (WIDTH**4 - inside**4) / 12
        frame.add_section(name, WIDTH**2 - inside**2, inertia, inertia, 1.5 * inertia)

    for name, x, y in (("A", 0, 0), ("B", 0, HEIGHT), ("C", SPAN, HEIGHT), ("D", SPAN, 0)):
        frame.add_node(name, x, y, 0)
    for foot in "AD":
        frame.def_support(foot, True, True, True, True, True, True)
    frame.add_member("windward", "A", "B", "steel", "column")
    frame.add_member("beam", "B", "C", "steel", "beam")
    frame.add_member("leeward", "D", "C", "steel", "column")
    frame.add_node_load("B", "FX", wind)
    frame.add_member_dist_load("beam", "FY", -roof, -roof)
    frame.analyze_linear(check_stability=False, sparse=False)

    def stress(name: str) -> float:
        member = frame.members[name]
        moment = max(member.max_moment("Mz"), -member.min_moment("Mz"))
        bending = moment * WIDTH / 2 / member.section.Iz
        return (bending + abs(member.axial(0)) / member.section.A) / 1000

    return {"column_stress": stress("leeward"), "beam_stress": stress("beam")}
