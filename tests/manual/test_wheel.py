"""What `pip install` gives a user."""

import subprocess
import sys
import zipfile

import pytest

from tests.manual.pages import ROOT, name_of

pytestmark = pytest.mark.slow

PACKAGES = ("jaxsim", "learners", "experiments")


def test_the_wheel_holds_every_module_and_says_that_it_is_typed(tmp_path):
    build = ["pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT]
    subprocess.run([sys.executable, "-m", *build], check=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        files = {name for name in archive.namelist() if ".dist-info/" not in name}

    modules = {name_of(path) for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
    assert files >= modules | {f"{package}/py.typed" for package in PACKAGES}
    assert {name.split("/")[0] for name in files} == set(PACKAGES)
