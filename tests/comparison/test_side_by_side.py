"""Estimates side by side."""

import numpy as np

import zibayes as zb


def test_compare_and_plot_estimates(nmes_zib, nmes_posterior):
    fits = {"MLE": nmes_zib.mle(), "MAP": nmes_zib.map(), "posterior": nmes_posterior}
    table = zb.compare_estimates(fits)
    expected = (nmes_posterior.coef - fits["MLE"].coef) / fits["MLE"].summary().se
    np.testing.assert_allclose(table["posterior", "distance"], expected)
    assert expected.abs().max() < 0.15
    ax = zb.plot_estimates(fits)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)
    np.testing.assert_allclose(ax.lines[2].get_xdata(), nmes_posterior.coef)
