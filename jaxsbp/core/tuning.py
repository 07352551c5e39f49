"""Every constant that can change a result, with the reason for its value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The choices of the method. They are not options: the one instance is `TUNING`.

    A tuple has one entry for each of the dimensions 1, 2 and 3, unless its field says otherwise.
    """

    # The cloud and the tree
    spacing_neighbours: tuple[int, ...] = (4, 8, 14)
    """The neighbours that give a node's spacing. They are about its first shell in a lattice."""
    spacing_quantile: float = 0.25
    """A node takes this quantile of its neighbours' spacings. Beside a wall their balls are half
    empty, so the median would be too large."""
    spacing_slope: float = 0.4
    """Away from all nodes the spacing grows at this rate, so that a void has few cells."""
    metric_smoothing_rounds: int = 4
    """The rounds of averaging over neighbours, after which a metric is that of some fifty nodes."""
    metric_noise: float = 0.35
    """The logarithm of the ratio of eigenvalues that jitter, or a wall, gives to an even cloud."""
    metric_exponent: float = 0.8
    """The metric's aspect ratio is this power of what exceeds that noise. At 1, the error on the
    paper's annulus is up to 1.3 times as large."""
    max_metric_aspect: float = 4.0
    """A more slender stencil would not follow a curved layer, and would be slow to search for."""
    leaf_width: float = 1.16
    """The usual leaf's width, in median spacings. Wider leaves are fewer, and their larger jumps
    damp more. At 1, errors at p = 1 and 2 are up to 1.16 times as large."""
    max_leaf_width: float = 1.42
    """A leaf splits at this many local spacings, just over √2, so that widths centre on 1."""
    min_roots: int = 8
    """Roots along the longest axis, enough to give leaves their usual width within 6%."""
    root_plane_shift: tuple[float, ...] = (0.2139, -0.1611, 0.1137)
    """For each axis, a smooth shift of the planes between roots, by up to a third of this share of
    a root. It keeps round numbers off the faces, so that round-off decides nothing."""

    # The stencils and their fits
    stencil_sizes: tuple[tuple[int, ...], ...] = (
        (3, 5, 7, 10),
        (9, 18, 37, 62),
        (16, 40, 100, 210),
    )
    """By dimension and degree, the nodes in a stencil before it grows: about twice as many as it
    has moment conditions, which keeps its weights small."""
    stencil_growth: float = 1.2
    """The factor by which a stencil grows in one step."""
    max_stencil_growth: float = 3.0
    """Growth for the sake of the three limits below stops at this multiple of the first size."""
    max_rule_amplification: tuple[float, ...] = (6.0, 6.0, 6.0, 30.0)
    """By degree, the limit on Σ|w| over the cell's volume, which an even cloud reaches only in
    corners. Without it the spectral radius doubles at p = 3."""
    max_fit_amplification: float = 5.0
    """The limit on Σ|P| at the anchor. Without it the radius triples on the airfoil at p = 4."""
    max_slope_amplification: float = 3.5
    """The limit on Σ|P| for the change across the cell, over p. Without it the radius is five times
    as large at p = 1 where nodes are nearly in line."""
    min_rule_volume: float = 0.25
    """A cut cell counts as at least this share of a whole one there: a sliver weighs little."""
    singular_amplification: float = 1e2
    """A stencil that exceeds a limit this many times is singular, and grows on at any size."""
    singular_condition: float = 1e4
    """The same for the condition number in Algorithm 1, where the paper would stop."""
    min_node_taper: float = 0.05
    """Each node needs this taper in some stencil, or its weight would be next to nothing."""
    max_straight_path: float = 1.1
    """A path through cells that is this many times the direct distance, and a cell's width more, is
    no detour round a wall. It allows for the uneven anchors of cut cells."""
    fit_taper_powers: tuple[int, int] = (3, 5)
    """The powers of the taper in a one-sided fit and in a centred one. With 4 for both, the radius
    is up to 1.3 times as large."""
    one_sided_offset: float = 0.3
    """The offset of a stencil's centre from its anchor, over its spread, half-way between those."""
    volume_taper_power: int = 4
    """A cell shares its volume among its nodes by this power of the taper, which keeps it near."""
    moment_regularisation: float = 0.09
    """At p = 1 a cell's weights also aim at its second moments, except those that the nodes resolve
    by less than this share. Without that, the error on the airfoil is 1.25 times as large."""

    # The norm
    default_min_weight: float = 0.1
    """The bound τ on each weight, in nodal volumes. The paper also takes a tenth."""
    margin_share: float = 0.25
    """τ is at most this share of what the nodes allow, so that they can move. A failed solve lowers
    τ by the same factor."""
    max_multiplier: float = 400.0
    """Larger multipliers mean large changes of weight, and so a short time step. Widening their
    stencils divides the radius on the stretched annulus by more than five at p = 4."""
    multiplier_share: float = 0.1
    """The stencils that widen hold a node with this share of the largest multiplier."""
    multiplier_growth_steps: int = 2
    """They widen once, by this many steps, each of which about halves the multipliers."""


TUNING = Tuning()
