"""The maps from a parameter's range to the line."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from defer._density.axis_maps import HeavyTailed, Linear, Logarithmic, Truncated
from defer._density.coordinates import Axis, Coordinates

RANGES = [(-1.0, 3.0), (0.0, math.inf), (-math.inf, 2.5)]


@given(
    st.sampled_from([Linear, Truncated, Logarithmic, HeavyTailed]),
    st.sampled_from(RANGES),
    st.floats(-0.5, 2.5),
    st.floats(0.2, 2),
    st.floats(-4, 4),
)
@np.errstate(all="ignore")
def test_a_map_is_undone_by_its_inverse_and_has_its_slope(kind, ends, centre, width, image):
    coordinates = Coordinates((Axis(kind, *ends, centre, width),))
    x = coordinates.inverse(image + np.array([[0, -1e-5, 1e-5]]))
    assert ends[0] < x[0, 0] < ends[1]
    assume(min(x[0, 0] - ends[0], ends[1] - x[0, 0]) > 1e-7)  # or floats cannot show the slope
    images, log_slopes = coordinates.forward(x)
    assert images[0, 0] == pytest.approx(image, abs=1e-6)
    assert log_slopes[0] == pytest.approx(np.log(2e-5 / (x[0, 2] - x[0, 1])), abs=2e-3)


@np.errstate(all="ignore")
def test_an_angle_is_cut_where_asked_and_stays_in_its_range():
    coordinates = Coordinates((Axis(Linear, 0.0, 10.0, 10.0, 1.0, cut=4.0),))
    images, log_slopes = coordinates.forward(np.array([[9.0, 1.0, 10.5, -0.1]]))
    assert_allclose(images[0, :2], [-1, 1])
    assert_allclose(log_slopes, [0, 0, -math.inf, -math.inf])
    assert_allclose(coordinates.inverse(np.array([[-1.0, 1.0]])), [[9, 1]])


@pytest.mark.parametrize("kind", [Linear, Truncated, HeavyTailed])
@np.errstate(all="ignore")
def test_a_point_next_to_an_edge_stays_within_reach(kind):
    """Or its square would wreck a fit's moments, however light its weight."""
    images, _ = Coordinates((Axis(kind, 0.0, 1.0, 0.5, 0.1),)).forward(
        np.array([[1e-30, 1 - 1e-15]])
    )
    assert (abs(images) < 15).all()
