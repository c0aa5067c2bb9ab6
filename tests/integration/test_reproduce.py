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
    assert claims[0]["measured"] < 0.1 < claims[0]["control"]["measured"]  # of 4, 4 and 2 Mbit/s
    assert [claim["quick_look"] for claim in claims] == [True, False]
    assert claims[1]["verdict"] == "holds"
    assert (cli.folder / "out/claims.md").read_text().count("\n## csfq/") == 2
    assert len(list(cli.folder.glob("out/figures/*.svg"))) == 2
