import json


def test_a_short_experiment_is_run_judged_and_drawn(cli):
    command = ["reproduce", "csfq/example", "csfq/bound", "--quick", "--json", "--out", "out"]
    claims = json.loads(cli(*command).stdout)["claims"]
    again = cli(*command, "--resume")
    if all(claim["measured"] for claim in claims):  # it was faithful, so nothing is left to do
        assert "to do" not in again.stderr
    claims = json.loads(again.stdout)["claims"]
    assert all(claim["measured"] is not None for claim in claims), again.stderr
    assert [round(claim["measured"]) for claim in claims[:3]] == [4, 4, 2]
    assert claims[3]["verdict"] == "holds"
    assert len(list(cli.folder.glob("out/figures/*.svg"))) == 2
