import numpy as np
import pytest

from fastkf._detector.field.magnet import FieldMap, UniformField
from fastkf._io.detector_files.reader import load_detector
from fastkf._report import noise_study

ICAL = load_detector("ical")
STEP = np.array([100.0, 50.0, 0.4, -0.2, -0.5, 0.0, 1.0])


def figures_of(blocks, field, *arguments):
    figures = {}
    list(blocks(ICAL.replace(field=field), *arguments[:1], figures, *arguments[1:]))
    return figures


def test_appendix_b_has_mankels_leading_terms_in_metres():
    table = figures_of(noise_study.appendix_blocks, UniformField(0, 1.5, 0), STEP)["appendix_b"]
    mankel, exact = np.array(table["mankel"]), np.array(table["exact"])
    np.testing.assert_allclose(exact[mankel != 0], mankel[mankel != 0], rtol=1e-12)
    assert np.count_nonzero(mankel) == 10 < np.count_nonzero(exact)
    # Rossi's 15 MeV over the metres of iron, along a path 1 / 0.75 times as long.
    angle = (0.015 / 2) ** 2 / 0.017575 / 0.75
    assert mankel[7, 0] + mankel[9, 0] == pytest.approx(angle * (1 + 0.75**-2) / 0.75**2, rel=0.03)
    assert 0 < table["largest_difference_from_printed"] < 2e-5


def test_only_a_steep_field_passes_the_determinant_test():
    x, y = np.meshgrid(*[np.linspace(-200, 200, 5)] * 2, indexing="ij")
    steep = FieldMap(np.stack([0.03 * y + 0.01 * x, 0.05 * x], axis=-1), (-200, -200), (100, 100))
    shares = [
        figures_of(noise_study.determinant_blocks, field, STEP[None], 1)["determinant_test"]
        for field in (UniformField(0, 1.5, 0), steep)
    ]
    assert [share["passed"] for share in shares] == [0, 1]
