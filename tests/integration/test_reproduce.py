import json

import fairbed


def test_a_short_experiment_is_run_judged_and_drawn(cli, faithful):
    command = ["reproduce", "csfq/example", "csfq/bound", "--quick", "--json", "--out", "out"]
    cli(*command)
    for case in cli.folder.glob("out/*/results.json"):
        faithful(fairbed.load(case))
    again = cli(*command, "--resume")
    assert "to do" not in again.stderr
    claims = json.loads(again.stdout)["claims"]
    assert [round(claim["measured"]) for claim in claims[:3]] == [4, 4, 2]
    assert claims[3]["verdict"] == "holds"
    assert len(list(cli.folder.glob("out/figures/*.svg"))) == 2
