import re

import pytest

MAY_IMPORT = {
    "datapath": r"datapath",
    "edge": r"datapath|edge",
    "core": r"datapath|core",
    "testbed": r"datapath|edge|core|testbed",
    "analysis": r"datapath|analysis|testbed\.(plan|measurement)",
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(root, package):
    source = "".join(path.read_text() for path in (root / package).rglob("*.py"))
    imported = re.findall(r"^\s*(?:from|import) fairbed\.?(\S*)", source, re.M)
    assert imported
    assert [name for name in imported if not re.match(MAY_IMPORT[package], name)] == []
