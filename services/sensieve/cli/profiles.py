"""`sensieve profiles`: the groups of similar sensors that the workers have found."""

import sys
from argparse import Namespace

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import WEEKDAYS, print_json, print_table, sketch
from sensieve.config import TEXT_ATTRIBUTES
from sensieve.diagnostics.profile_descriptions import Description, describe
from sensieve.diagnostics.stored_state import load_fleets

MEMBERS_SHOWN = 40
SKETCH_SIGMAS = 3  # the height of a sketch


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
    """Print a row for each profile, with a sketch of its usual week."""
    rows = []
    for each in profiles:
        levels = [0.5 + sigmas / SKETCH_SIGMAS for sigmas in each.week]
        rows.append([f"{each.fleet} {each.profile}", sketch(levels), _members(each)])
    print_table(["profile", WEEKDAYS, "members"], rows, title)


def _members(profile: Description) -> str:
    shared = [f"{key}={text}" for key, text in profile.attributes.items() if key not in TEXT_ATTRIBUTES]
    count = f"{len(profile.members):,}" + (f" (mostly {', '.join(shared)})" if shared else "")
    more = ", … (--json lists all)" if len(profile.members) > MEMBERS_SHOWN else ""
    return f"{count}: {', '.join(profile.members[:MEMBERS_SHOWN])}{more}"
