def test_reproduce_prints_the_claim_our_value_and_a_verdict(cli, tmp_path):
    result = cli("reproduce", "kravaris", "--json", "--html", "out.html")
    assert result.status == 0
    assert len(result.json["claims"]) == 7
    assert {claim["verdict"] for claim in result.json["claims"]} == {"holds"}
    assert "F = 0.1122" in result.json["claims"][0]["ours"]
    assert "kravaris_deadtime" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_an_unknown_part_is_refused(cli):
    result = cli("reproduce", "valuri")
    assert (result.status, "did you mean 'valluri'" in result.err) == (2, True)
