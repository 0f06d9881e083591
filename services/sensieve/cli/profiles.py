import sys
from argparse import Namespace

import numpy as np

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import print_json, print_table
from sensieve.config import NAMES_ARE_TEXT
from sensieve.context.describe import Description, describe
from sensieve.store.fleets import load_fleets

BARS = "▁▂▃▄▅▆▇█"
HOURS_PER_BAR = 6
MEMBERS_SHOWN = 40


def run(args: Namespace) -> None:
    config = load_config(args)
    profiles = [each for name, fleet in load_fleets(config).items() for each in describe(name, fleet)]
    if not profiles:
        say(f'No profiles under the prefix "{config.settings.prefix}" yet; run both workers, or sensieve train.')
    elif args.json or not sys.stdout.isatty():
        print_json(profiles)
    else:
        print_profiles(profiles)


def print_profiles(profiles: list[Description], title: str = "") -> None:
    rows = [[f"{each.fleet} {each.profile}", _sketch(each.week), _members(each)] for each in profiles]
    print_table(["profile", "Mon Tue Wed Thu Fri Sat Sun", "members"], rows, title)


def _sketch(week: list[float]) -> str:
    levels = np.reshape(week, (-1, HOURS_PER_BAR)).mean(axis=1)
    return "".join(BARS[int(np.clip(4 + 2.5 * level, 0, 7))] for level in levels)


def _members(profile: Description) -> str:
    shared = [f"{key}={text}" for key, text in profile.attributes.items() if key not in NAMES_ARE_TEXT]
    count = f"{len(profile.members):,}" + (f" (mostly {', '.join(shared)})" if shared else "")
    more = ", … (--json lists all)" if len(profile.members) > MEMBERS_SHOWN else ""
    return f"{count}: {', '.join(profile.members[:MEMBERS_SHOWN])}{more}"
