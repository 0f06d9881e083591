import os
import shutil
import subprocess
import sys

from sensieve.core.kernel_cache import PACKAGE

KERNEL = """
from sensieve.between import scaled
from sensieve.core.compiled import kernel

@kernel
def answer():
    return scaled(1)

print(answer(), "cached" if answer.stats.cache_hits else "compiled")
"""

HELPER = """
from sensieve.constants import FACTOR
from sensieve.core.compiled import helper

@helper
def scaled(number):
    return FACTOR * number
"""


def test_a_kernel_is_compiled_again_just_when_something_that_it_imports_has_changed(tmp_path):
    package = tmp_path / "sensieve"
    shutil.copytree(PACKAGE / "core", package / "core")
    (package / "__init__.py").touch()
    (package / "using.py").write_text(KERNEL)
    (package / "between.py").write_text(HELPER)

    def run():
        command = [sys.executable, "-B", "-c", "import sensieve.using"]
        return subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True).strip()

    (package / "constants.py").write_text("FACTOR = 2")
    assert run() == "2 compiled"
    (package / "unrelated.py").write_text("FACTOR = 5")
    assert run() == "2 cached"
    (package / "constants.py").write_text("FACTOR = 3")
    assert run() == "3 compiled"
