"""The constants of the geometry, the readers and the command line that can change a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Counts of airfoils refer to those of the UIUC database, which has 2,174."""

    outside_tolerance: float = 1e-6
    """How far rounded coordinates may be off, over the box's width: a node may lie this far outside
    the domain, and the parts of a mesh share nodes that are this close."""
    interior_search_radius: float = 1e-4
    """A point where two surfaces coincide is in the domain if the interior is this near, over the
    box's width. A cusp has opened by then."""
    max_straight_turn: float = 5.0
    """A turn of up to this many degrees counts as straight: one chord stands for that much of a
    spline, and no corner is found there. At zero, 257 airfoils gain corners."""
    min_corner_turn: float = 60.0
    """A tabulated outline that turns by this many degrees at one point has a corner there, except
    at a round nose. At 25, 46 airfoils gain corners."""
    min_trailing_edge_turn: float = 25.0
    """The same at the two ends of an airfoil's table. At 60, 43 airfoils lose a corner."""
    min_kink_ratio: float = 10.0
    """A smaller turn is a corner if it is this many times those at both neighbours. Without this
    rule, 15 airfoils lose corners."""
    min_wedge_exponent: float = 0.8
    """Thickness grows as √x behind a round nose and as x behind a wedge, and this exponent parts
    the two. At 0.75, three airfoils gain a corner at the nose."""
    wedge_station_ratio: float = 3.0
    """That exponent is measured from the first tabulated x to this multiple of it. At 2, or with
    the next tabulated x, three airfoils gain a corner at the nose."""
    airfoil_edge_tolerance: float = 0.02
    """An airfoil's table starts within this fraction of the chord from one of its edges."""
    airfoil_edge_region: float = 0.1
    """The fraction of the chord that belongs to the nose, or to the tail. At 0.02, six airfoils
    gain corners."""
    min_airfoil_points: int = 12
    """An outline of fewer points is read as a polygon."""
    max_airfoil_height: float = 0.7
    """An outline that is higher than this for its length, such as a circle, is no airfoil."""
    max_closing_edge_ratio: float = 3.0
    """A block of rows is an outline of its own only if the edge that closes it is at most this many
    times its longest other edge."""
    max_outline_blocks: int = 200
    """More blocks of rows than this are the lines of a grid, or a double-spaced table."""
    separator_sample_lines: int = 200
    """A table's separator is chosen on this many lines: enough to outvote a title, and few enough
    to try every separator on."""
    min_grid_line_fraction: float = 0.9
    """A table is a Plot3D grid only if this fraction of its edges continue the edge before them to
    within a right angle."""
    max_merge_fraction: float = 1e-2
    """The parts of a mesh share a node only within this fraction of the distance to the next node,
    which keeps wall layers apart."""
    stl_tolerance: float = 1e-5
    """Vertices and planes of an STL surface that are this close, over its width, coincide. Text
    files often hold only six digits."""
    max_polyhedron_planes: int = 400
    """A surface that needs more half-spaces gets a smooth fit, since cutting cells takes a pass for
    each."""
    body_box_margin: float = 0.02
    """A box that encloses a body reaches this fraction of its width beyond it, so as to touch none
    of its faces."""
    stl_smoothing_width: float = 1.5
    """The standard deviation, in grid intervals, of the Gaussian that smooths the facets away."""
    stl_volume_samples: int = 2_500_000
    """The volume of a smooth fit is measured on up to this many points, a second's work. On the
    fit's own grid, a thin plate that loses 64% of its volume seems to lose 38%."""
    nearest_triangle_candidates: int = 6
    """The nearest triangle to a point is sought among those of this many nearest samples. With
    one, the stated error of a fitted ball is 2.6 times too large."""
    saved_level_set_samples: tuple[int, int, int] = (1025, 257, 49)
    """In 1D, 2D and 3D, the samples along each axis that stand for a function in a saved file."""
    grading_grid_points: int = 50_000
    """The command line grades nodes by the distance from the shapes, tabulated on this many points
    of a grid."""
    airfoil_tip_spacing: float = 0.5
    """The command line's node spacing at an airfoil's nose and corners, over that on the rest.
    Without it, the gradient of a potential flow has 1.3 times the error."""


TUNING = Tuning()
