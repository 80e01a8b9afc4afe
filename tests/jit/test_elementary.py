import numba
import numpy as np

from phenomig_cli.jit import elementary


def test_polynomials_keep_their_stated_bounds():
    @numba.njit
    def apply_all(uniforms, wide):
        out = np.empty((5, len(uniforms)))
        for i in range(len(uniforms)):
            out[0, i] = elementary.minus_log(uniforms[i])
            out[1, i], out[2, i] = elementary.unit_vector(uniforms[i])
            out[3, i], out[4, i] = elementary.sine(wide[i]), elementary.exponential(wide[i])
        return out

    uniforms = ((np.arange(0, 2**23, 5) + 0.5) / 2**23).astype(np.float32)
    exact, wide = uniforms.astype(float), np.linspace(-600, 600, len(uniforms))
    log, cos, sin, sine, exponential = apply_all(uniforms, wide)
    assert np.abs(log / -np.log(exact) - 1).max() < 3e-7
    assert np.abs(cos + 1j * sin - np.exp(2j * np.pi * (exact - 0.5))).max() < 2e-6
    assert (np.abs(sine - np.sin(wide)) < 1e-15 * (1 + np.abs(wide))).all()
    assert np.abs(exponential / np.exp(wide) - 1).max() < 1e-13
