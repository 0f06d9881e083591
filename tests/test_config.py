from pathlib import Path

import pytest

from sensieve.config.loading import load_settings
from sensieve.core.errors import InputError


def load(text):
    Path("sensieve.toml").write_text(text)
    return load_settings(None)


def test_the_environment_overrides_the_file(monkeypatch):
    monkeypatch.setenv("SENSIEVE_KAFKA", "127.0.0.1:2")
    settings = load('prefix = "plant"\n[kafka]\nservers = "127.0.0.1:3"')
    assert (settings.prefix, settings.kafka.servers) == ("plant", "127.0.0.1:2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("timezon = 'UTC'", 'unknown key "timezon"; did you mean "timezone"'),
        ("[[sensors]]\n[[sensors]]\ntreshold = 2", 'rule 2: unknown key "treshold"; did you mean "threshold"'),
        ("[context]\nzzz = 2", 'context: unknown key "zzz"; the keys are enabled'),
        ("timezone = 'Mars'", 'unknown time zone "Mars"'),
        ("[[sensors]]\nthreshold = -1", "rule 1 threshold: Expected `float` > 0"),
        ("[[sensors]]\nthreshold = nan", "rule 1 threshold"),
        ("[[sensors]]\nthreshold = 2\nprobability = 0.01", "keep one"),
        ("[[sensors]]\nwarmup = '3 fortnights'", 'warmup: "3 fortnights" is not a duration'),
        ("[[sensors]]\nmemory = '0s'", "memory: "),
        ("prefix = 'a b'", "cannot start a topic name"),
        ("= 1", "not valid TOML.*line 1"),
    ],
)
def test_a_wrong_setting_is_named(text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("format = 'json'", 'source 1: the key "topic" is needed'),
        ("topic = 'a'\nformat = 'csv'", "source 1 format: 'csv' is not one of sensieve, json, influx"),
        ("topic = 'a'\nsensor = 'id'", 'sensor means nothing in the format "sensieve"'),
        ("topic = 'a'\nformat = 'json'\nsensor = '{id'", "give a field, or a template"),
        ("topic = 'a'\nlatenes = '1s'", 'did you mean "lateness"'),
        ("topic = 'a.*'\nrekey = false", "patterns need re-keying"),
        ("topic = 'a'\nrekey = false\n[[sources]]\ntopic = 'b'", "for a lone source"),
        ("topic = '^a.+'", "neither a name nor a glob"),
        ("topic = 'sensieve.alerts'", "cannot be a source"),
    ],
)
def test_a_wrong_source_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        load(f"[[sources]]\n{keys}")


def test_a_pattern_takes_in_neither_our_topics_nor_kafkas():
    settings = load("[[sources]]\ntopic = '*'")
    topics = "plant", "sensieve.readings", "sensieve.alerts", "__consumer_offsets"
    assert [settings.source_of(topic) is not None for topic in topics] == [True, False, False, False]


def test_an_unknown_key_has_its_cause_and_its_fix_as_fields():
    with pytest.raises(InputError) as refused:
        load("[[machines]]\nname = 'pump'\nchanels = ['flow']")
    assert refused.value.cause == 'sensieve.toml: [[machines]] rule 1: unknown key "chanels"'
    assert refused.value.fix == 'did you mean "channels"?'
