from pathlib import Path

import pytest

from sensieve.config import load_settings
from sensieve.errors import InputError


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
