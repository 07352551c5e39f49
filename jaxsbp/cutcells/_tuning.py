"""The constants that shape the cut cells. Lengths are in widths of the cell concerned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """A tuple has one entry for each of the dimensions 1, 2 and 3."""

    boundary_accuracy: tuple[float, ...] = (2e-9, 2e-9, 1e-5)
    """The distance from the true boundary at which refinement aims, and the depth of an overlap of
    two surfaces that may be missed. In 3D, less would need too many faces."""

    boundary_tolerance: tuple[float, ...] = (1e-4, 1e-4, 1e-3)
    """The distance from the true boundary at which a build fails, and the side of the smallest
    piece of a domain. It must exceed the merge radius, by which a singular vertex may be off."""

    divergence_accuracy: float = 3e-11
    """The error in a cell's divergence theorem at which refinement aims. It bounds that of D."""

    cells_per_length_scale: float = 10.0
    """The cells across which a resolved function varies. Errors in the divergence theorem at degree
    p + k reach Du only through Taylor terms that are smaller by this number to the power k. Without
    this allowance, curved shapes in 3D take up to twice the faces."""

    accurate_refinement_rounds: int = 4
    """The rounds of refinement that aim at those accuracies. A shallow kink never reaches them."""

    refinement_margin: float = 0.5
    """Later rounds aim at this share of the errors at which a build fails, so a shape may move."""

    face_refinement_ratio: float = 3.0
    """An inaccurate face's width over the radius of the simplices that replace it."""

    size_gradation: float = 0.5
    """Near such a face, a simplex's radius over its distance from it. At 1, the long faces next to
    a refined one turn inaccurate in their turn, which takes a fifth more rounds."""

    max_normal_turn: tuple[float, ...] = (0.2, 0.2, 0.3)
    """The angle in radians by which a surface's normal may differ from that at the centre of a
    simplex or a face. It trades the number of curved faces against the accuracy of each."""

    patch_nodes: tuple[int, ...] = (1, 10, 7)
    """The nodes along each edge of the polynomial patch that stands for a curved face."""

    min_face_thickness: tuple[float, ...] = (0.0, 0.5, 0.3)
    """Thinner boundary faces are collapsed, since a small motion of the shape would fold them."""

    min_simplex_radius: float = 1e-6
    """Bisection stops here, and what is still unresolved is a singular point."""

    singular_merge_ratio: float = 8.0
    """The vertices within this many of the smallest simplices of a singular point become one."""

    min_kink_angle: float = 0.05
    """Branches of a level set that meet at a smaller angle, in radians, do not fix their tip."""

    min_slope_share: float = 0.5
    """Faces keep to the band where a level set has this share of its slope on the boundary, from
    which Newton's method converges."""

    saturation_threshold: float = 1e-3
    """A level set that varies by less than this share of itself over a region is saturated there,
    as tanh(k d) is, and its gradient gives no hint of a zero nearby."""

    saturated_subdivisions: int = 8
    """The parts into which each line between two saturated samples is divided, to seek a zero."""


TUNING = Tuning()
