"""Estimates side by side."""

import numpy as np

import zibayes as zb
from cases import BY_NAME


def test_compare_and_plot_estimates(nmes_zib, nmes_posterior):
    fits = {"MLE": nmes_zib.mle(), "MAP": nmes_zib.map(), "posterior": nmes_posterior}
    table = zb.compare_estimates(fits)
    expected = (nmes_posterior.coef - fits["MLE"].coef) / fits["MLE"].summary().se
    np.testing.assert_allclose(table["posterior", "distance"], expected)
    assert expected.abs().max() < 0.15
    ax = zb.plot_estimates(fits)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)
    np.testing.assert_allclose(ax.lines[2].get_xdata(), nmes_posterior.coef)


def test_interactions_are_matched_whichever_way_round_they_are_written():
    case = BY_NAME["zip"]
    # The colons in these levels must not be taken for those of the interaction.
    times = np.array(["0:0", "1:2", "1:4", "3:2", "3:4"])
    data = case.data.assign(a=times[case.data.g % 3], b=times[[0, 3, 4]][case.data.g // 3 % 3])
    fits = {terms: case.model(data, terms).mle() for terms in ("a * b", "b * a")}
    table = zb.compare_estimates(fits)
    assert table.index.tolist() == fits["a * b"].coef.index.tolist()
    np.testing.assert_allclose(table["b * a", "distance"], 0, atol=1e-4)
    assert len(zb.plot_estimates(fits).get_yticklabels()) == len(table)
    assert zb.lr_test(fits["a * b"], case.model(data, "b * a + x").mle()).reference == "against chi-square(1)"
