"""One suite for the in-process, librdkafka and Faust engines."""

import pytest
from msgspec import to_builtins

from deployment import by_sensor, json_lines, sensieve
from sensieve.demo.simulation import simulate
from signals import configured, run, write_long

CONTRACT = (
    "schema id status sensor_id fleet profile kind severity started_at raised_at ended_at "
    "value expected lower upper score detector reason"
)


@pytest.fixture(params=["in-process", "librdkafka", "faust"])
def alerts_for(request):
    def in_process(*arguments):
        return by_sensor(json_lines(sensieve("detect", *arguments).stdout))

    def through_kafka(file, *options):
        deployment = request.getfixturevalue("deployment")
        workers = deployment.start_both("--engine", request.param, *options)
        sensieve("publish", file, *options)
        deployment.drain()
        deployment.stop(*workers)
        return deployment.alerts()

    return in_process if request.param == "in-process" else through_kafka


def test_faults_in_two_fleets_are_found_and_reported_by_the_contract(alerts_for, tmp_path):
    readings, faults = simulate()
    sites = {name: "pump house" if name.startswith("pump") else "town" for name in readings.ids}
    (tmp_path / "sensors.csv").write_text("sensor_id,site\n" + "".join(f"{n},{site}\n" for n, site in sites.items()))
    alerts = alerts_for(write_long(tmp_path / "fleet.csv", readings), "--sensors", tmp_path / "sensors.csv")

    assert alerts == by_sensor(
        to_builtins(run(readings, configured({n: {"site": s} for n, s in sites.items()})).alerts)
    )
    for fault in faults:
        assert {a["status"] for a in alerts if a["sensor_id"] == fault.sensor_id} == {"firing", "resolved"}
    for alert in alerts:
        assert set(CONTRACT.split()) <= alert.keys()
        assert alert["fleet"] == sites.get(alert["sensor_id"], alert["fleet"])
        assert alert["score"] >= 1


def test_a_lone_sensor_alerts_on_its_last_reading_though_other_partitions_are_empty(alerts_for, tmp_path):
    values = [10 + n * n % 7 for n in range(400)] + [99]
    (tmp_path / "one.csv").write_text("timestamp,pümp 1\n" + "".join(f"{n * 60},{v}\n" for n, v in enumerate(values)))
    [alert] = alerts_for(tmp_path / "one.csv")
    assert (alert["sensor_id"], alert["status"], alert["value"]) == ("pümp 1", "firing", 99)
    assert alert["raised_at"] == "1970-01-01T06:40:00Z"
