"""Fits with awkward labels, and readers of output, for the tests of tables and plots."""

import functools
from html.parser import HTMLParser

from saestat import EBP, FayHerriot, NestedErrorEBLUP, datasets
from tests.helpers.support import fit, random_areas

LABELS = [
    "<b>", "a_b & 5% ~ {x}", "=1+1", "k,l", 'say "hi"', r"$\nope$ ^", "[a]", "*b", "-a--b|c",
    "@Z\u00fcrich", "01001", "#N/A",
]  # fmt: skip


def fay_herriot(frame, formula="y ~ x", method="reml", area="area", **keywords):
    model = FayHerriot.from_formula(formula, frame, sampling_var="v", area=area, **keywords)
    return fit(model, method)


def nested_error(units, means, formula="y ~ x"):
    return fit(
        NestedErrorEBLUP.from_formula(formula, units, area="area", pop_means=means, pop_size="N")
    )


def awkward_fit():
    """Twelve areas, the last two unsampled, with CVs on both sides of both thresholds."""
    frame = random_areas(1, 12, unsampled=2)
    return fay_herriot(frame.assign(area=LABELS, y=frame["y"] - 10.5))


@functools.cache
def poverty_fit():
    survey, census = datasets.make_survey(12, area_size=30, sample_size=8, n_unsampled=1)
    return fit(EBP.from_formula("income ~ rooms", survey, area="area", census=census))


@functools.cache
def indicators():
    """Estimates of a mean in the thousands and of a rate, in one table."""
    return poverty_fit().get_prediction(indicator=["mean", "head_count"], n_boot=10, rng=0)


class _Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.cells = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.cells.append(data)


def html_cells(text):
    return _Page(text).cells


def html_tags(text):
    return _Page(text).tags
