import subprocess
import sys


def test_a_script_ends_cleanly_while_it_holds_large_factors():
    code = (
        "import scipy.sparse; from bayes_mex.numerics.sparse_lu import SparseLU\n"
        "factors = SparseLU(scipy.sparse.eye_array(5000), 0.0); print(factors.logdet)"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stdout.strip(), ended.stderr) == (0, "0.0", "")
