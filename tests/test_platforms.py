"""The requirements on each platform, and the versions of Python that are tested."""

import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import REPO

INTEL_MAC = {"sys_platform": "darwin", "platform_machine": "x86_64"}
APPLE_SILICON = {"sys_platform": "darwin", "platform_machine": "arm64"}
LINUX = {"sys_platform": "linux", "platform_machine": "x86_64"}
LAST_INTEL_WHEELS = [("numba", "0.62.1"), ("cryptography", "48.0.1")]
FIRST_WITHOUT_INTEL_WHEELS = [("numba", "0.63.0"), ("cryptography", "49.0.0")]

DEPENDENCIES = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]["dependencies"]
OTHER_VERSIONS = (REPO / ".ci" / "other-versions").read_text()


def specifiers(lines, platform, name):
    """Return what some lines of requirements ask of one package on a platform."""
    named = [each for each in map(Requirement, lines) if each.name == name]
    return [each.specifier for each in named if each.marker is None or each.marker.evaluate(platform)]


def is_allowed(platform, name, version):
    return all(version in specifier for specifier in specifiers(DEPENDENCIES, platform, name))


@pytest.mark.parametrize(("name", "version"), LAST_INTEL_WHEELS)
def test_an_intel_mac_may_have_its_last_wheels(name, version):
    assert is_allowed(INTEL_MAC, name, version)


@pytest.mark.parametrize(("name", "version"), FIRST_WITHOUT_INTEL_WHEELS)
def test_only_an_intel_mac_is_kept_from_later_releases(name, version):
    allowed = [is_allowed(platform, name, version) for platform in (INTEL_MAC, APPLE_SILICON, LINUX)]
    assert allowed == [False, True, True]


def test_every_dependency_is_pinned_to_an_allowed_version_for_the_test_of_the_oldest():
    script = re.search(r"<<'PYTHON'\n(.*)\nPYTHON\n", OTHER_VERSIONS, re.DOTALL)[1]
    constraints = subprocess.check_output([sys.executable, "-c", script], cwd=REPO, text=True).splitlines()
    for name in {Requirement(line).name for line in DEPENDENCIES}:
        (pin,) = specifiers(constraints, LINUX, name)
        assert str(pin).startswith("==")
        assert is_allowed(INTEL_MAC, name, str(pin).removeprefix("=="))


def test_the_newest_python_that_the_readme_names_is_tested():
    newest = re.search(r"with Python 3\.\d+ to (3\.\d+)", (REPO / "README.md").read_text())[1]
    workflow = (REPO / ".github" / "workflows" / "test.yml").read_text()
    assert f'"{newest}"' in workflow
    assert newest in re.search(r"for version in (.*);", OTHER_VERSIONS)[1].split()
