import numpy as np

from bci_rt.model.readout import Fit, Readout


def test_influence_is_the_share_of_the_standardised_coefficients():
    coefficients, deviation = np.zeros((2, 3, 2, 4)), np.ones((2, 4))
    coefficients[0, 2, 0, 1], coefficients[1, 0, 1, 3], deviation[0, 1] = -0.5, 1, 6
    shares = Readout(coefficients, np.zeros((2, 4)), np.zeros(2), deviation, Fit(factors=1, strength=0)).influence()
    assert [share.tolist() for share in shares] == [[0.25, 0, 0.75], [0.75, 0.25], [0, 0.75, 0, 0.25]]
