import tomllib
from datetime import date

from pipelines.command.starting.draft import draft_run_file
from tests.pipelines.readers.policies.reading import read, write


def draft(tmp_path, content, name="book.csv"):
    text = draft_run_file(write(tmp_path, content, name), tmp_path / "run", date(2026, 12, 31))
    return text, tomllib.loads(text)


def test_the_drafted_settings_read_the_extract(tmp_path):
    text, run = draft(
        tmp_path,
        "Contract No;Plan;Gender;Born;Start date;Term;Sum insured;Premium;Agent\n"
        "01;TERM20;1;15.03.1970;01.06.2015;20;1.000,50;10;x\n"
        "02;term20;2;15.03.1971;01.06.2016;20;2.000,00;10;x\n"
        "03;X 9;2;15.03.1971;01.06.2016;20;2.000,00;10;x\n",
    )
    assert (run["valuation_date"], run["policies"]["path"]) == (date(2026, 12, 31), "../book.csv")
    assert run["products"] == {"TERM20": {"type": "term"}, "X 9": {}}
    found = read(tmp_path / "book.csv", **run["policies"]).columns
    assert (found["policy_id"][0], found["sum_assured"][0], found["issue_date"][0]) == (
        "01",
        1000.5,
        "2015-06-01",
    )
    # The premium's period is unknown, so the user must confirm it.
    assert "annual_premium" not in found
    for line in ('# annual_premium = "Premium"', '# sex = { "1" = ', "# Not used: Agent", "decimal commas"):
        assert line in text


def test_ambiguity_is_left_to_the_user_and_what_is_missing_is_listed(tmp_path):
    text, run = draft(tmp_path, "issue_date,term\n01/02/2020,10\n", "ENDOW.csv")
    assert "date_format" not in run["policies"]
    assert '# date_format = "%m/%d/%Y"' in text
    assert "No column was found for issue_age or date_of_birth" in text
    assert "No column was found for sex" in text
    assert run["policies"]["defaults"] == {"policy_id": "{file}:{row}", "product": "{file}"}
    assert run["products"] == {"ENDOW": {"type": "endowment"}}


def test_an_administration_systems_short_headings_are_guessed(tmp_path):
    text, run = draft(tmp_path, "CONTRACT_NO,SEX_CD,BASIC_SA\n1,2,50000\n")
    assert run["policies"]["columns"]["sex"] == "SEX_CD"
    assert '# sum_assured = "BASIC_SA"' in text


def test_the_extracts_text_stays_text(tmp_path):
    _, run = draft(tmp_path, 'policy_id,product,"x\n[pricing]","premium\nrate = 1"\n1,"a""]\\",1,2\n')
    assert set(run) == {"valuation_date", "policies", "mortality", "interest", "products"}
    assert list(run["products"]) == ['a"]\\']


def test_an_extract_with_no_known_column_still_gets_a_draft(tmp_path):
    text, _ = draft(tmp_path, "foo,bar\n1,2\n")
    assert "Not used: foo, bar" in text
