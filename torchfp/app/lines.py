"""Lines that can be told apart even where they coincide, as those of related methods often do."""

from __future__ import annotations

from typing import Any

MARKERS = "osD^vP<>"
# In points, for the first line and the last. Each is drawn over the earlier ones, which show at its edges.
WIDTHS, MARKER_SIZES = (3.4, 1.0), (8.0, 3.0)
DASHES = ("solid", (0, (4, 1.5)), (0, (1.5, 1.5)), (0, (6, 2, 1.5, 2)))


def line_style(position: int, count: int) -> dict[str, Any]:
    """Arguments of `plot` for one of `count` lines."""
    share = position / (count - 1) if count > 1 else 0.5
    return {
        "color": f"C{position}",
        "linestyle": DASHES[position % len(DASHES)],
        "linewidth": WIDTHS[0] + share * (WIDTHS[1] - WIDTHS[0]),
        "marker": MARKERS[position % len(MARKERS)],
        "markersize": MARKER_SIZES[0] + share * (MARKER_SIZES[1] - MARKER_SIZES[0]),
    }
