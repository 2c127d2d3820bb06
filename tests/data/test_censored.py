"""Cells such as <5: their midpoints and half-widths, through every key that moves or adds rows."""

import numpy as np
import pytest

import epicontrol as ec


def bounds(data, name):
    middle, half = data.numbers(name), data.half_widths(name)
    return np.nan_to_num([middle - half, middle + half], nan=-1).T.tolist()


@pytest.mark.parametrize(
    ("cell", "expected"),
    [(cell, [0, 4]) for cell in ("<5", " < 5", "<=4", "≤4", "≤ 4", [0, 4])] + [("1-4", [1, 4]), ("1 – 4", [1, 4])],
)
def test_a_censored_cell_is_a_range(cell, expected):
    data = ec.read({"day": [1, 2, 3, 4], "cases": [cell, "7", "", "1,200"]}, decimal=".")
    assert bounds(data, "cases") == [expected, [7, 7], [-1, -1], [1200, 1200]]
    assert ec.read(**data.to_dict()) == data != ec.read({"day": [1, 2, 3, 4], "cases": data.numbers("cases")})


@pytest.mark.parametrize(
    ("name", "cells"),
    [("band", ["<5", "5-9", "10+"]), ("age", ["0", "1", "2-4"]), ("rate", ["<5", "7.5", "9"]), ("n", ["4-1", 6, 7])],
)
def test_other_ranges_are_no_counts(name, cells):
    with pytest.raises(ec.InputError, match="not a number"):
        ec.read({"day": [1, 2, 3], name: cells}).numbers(name)


def test_ranges_follow_their_rows():
    table = {"day": [5, 1, 2, 4, 6], "a": ["<5", 9, "1-4", 6, 8], "b": ["<3", "<3", 5, "", 7]}
    data = ec.read(table, gaps="zero", start=2, columns={"both": "a + 2 * b"})
    assert bounds(data, "a") == [[1, 4], [0, 0], [6, 6], [0, 4], [8, 8]]
    assert bounds(data, "both") == [[11, 14], [0, 0], [-1, -1], [0, 8], [22, 22]]
    assert bounds(data.until(5).since(3).without([4]), "a") == [[0, 0], [0, 4]]
    assert np.allclose(bounds(ec.read(table, smooth=3), "a"), np.array([[16, 19], [7, 14], [14, 18]]) / 3)


def test_ranges_in_groups_strata_and_versions():
    table = {"day": [1, 1, 2, 2], "place": [*"ABAB"], "cases": ["<5", 6, "<5", "1-4"]}
    assert bounds(ec.read(table, by="place")["A"], "cases") == [[0, 4], [0, 4]]
    assert bounds(ec.read(table, stratum="place").labelled(["a", "b"]), "cases[b]") == [[6, 6], [1, 4]]
    model = ec.Model(use="sir", strata=["A", "B"])
    keys = {"observe": {"sum(cases)": "sum(new(I))"}, "estimate": {"beta": (0, 1)}}
    assert bounds(ec.Fit(model, ec.read(table, stratum="place"), **keys).data, "sum(cases)") == [[6, 10], [1, 8]]
    data = ec.read({"day": [1, 1, 2], "issue": [1, 2, 2], "cases": ["<5", 6, "<5"]}, as_of="issue")
    assert [bounds(version, "cases") for version in data.versions] == [[[0, 4]], [[6, 6], [0, 4]]]
    assert ec.read(**data.to_dict()) == data
