"""The second engine, on faust-streaming. Its app runs in a thread of its own, and an agent hands over the records.

Faust's own offset keeping is left out of use: it commits records whose handler raised, and tells of a revocation only
after it has waited for acks. Here nothing is acked, and the worker says where to read.

`link.py` runs the app and answers the worker's calls. `driver.py` has the changes to Faust's Kafka driver.
"""

from sensieve.engines.faust.driver import forbid_topic_creation
from sensieve.engines.faust.link import FaustLink
from sensieve.engines.link import GroupMember, Link


def connect(member: GroupMember) -> Link:
    """Start a Faust app that joins the member's consumer group, and return the link to it."""
    forbid_topic_creation()
    return FaustLink(member)
