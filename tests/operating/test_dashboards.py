"""The shipped dashboards and rules, under a real Prometheus."""

import json
import math
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from deployment import calm, reading
from forked import Forked
from monitoring import DEPLOY, Alertmanager, Prometheus, tool
from sensieve.core.limits import MOST_SHOWN

DASHBOARDS = [json.loads(path.read_text()) for path in sorted((DEPLOY / "grafana" / "dashboards").iterdir())]


def filled(query, variables):
    """As Grafana would."""
    variables = {"__rate_interval": "1m", "__range": "1h", **variables}
    return re.sub(r"\$(\w+)", lambda name: variables[name[1]], query)


def test_every_query_of_every_panel_returns_data(deployment, apache_kafka, tmp_path):
    deployment.configure((DEPLOY / "sensieve.toml").read_text() + '[[sources]]\ntopic = "none"\n')
    with Alertmanager(tmp_path) as manager:
        workers = *deployment.start_both(), deployment.start("notify", "--alertmanager", manager.url)
        simulator = Forked(["simulate"], tmp_path / "simulator.log", tmp_path / "simulator.log")
        deployment.callback(simulator.kill)
        deployment.send(
            *sorted([*calm(0, 30, "gone"), *calm(0, 400)], key=lambda each: json.loads(each)["timestamp"]),
            reading(400, 99),
        )
        with Prometheus(tmp_path, sensieve=[each.port for each in workers], alertmanager=[manager.port]) as prometheus:

            def answers(query):
                return [
                    each
                    for each in prometheus.ask("query", query=query)["result"]
                    if not math.isnan(float(each["value"][1]))
                ]

            def unanswered():
                deployment.send(b"junk")
                for dashboard in DASHBOARDS:
                    variables = {}
                    for variable in dashboard["templating"]["list"][1:]:
                        found = answers(filled(variable["query"].removeprefix("query_result"), {}))
                        variables[variable["name"]] = next((each["metric"]["sensor"] for each in found), "none")
                    queries = (target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ()))
                    yield from (query for query in queries if not answers(filled(query, variables)))

            try:
                deployment.wait(lambda: not list(unanswered()))
            except AssertionError:
                pytest.fail("\n".join(unanswered()) or deployment.logs())
            [group] = prometheus.ask("rules")["groups"]
            known = set(prometheus.ask("label/__name__/values"))
            assert {name for rule in group["rules"] for name in re.findall(r"\bsensieve_\w+", rule["query"])} <= known
            assert prometheus.ask("alertmanagers")["activeAlertmanagers"]
        deployment.wait(lambda: {"a", "gone"} <= {each["labels"].get("sensor_id") for each in manager.firing()})
    kinds = {each["kind"] for each in deployment.alerts() if each["fleet"] == "simulated"}
    assert kinds >= {"anomaly", "silent", "machine", "fleet"}
    documented = (Path(__file__).parents[2] / "docs" / "operating" / "monitoring.md").read_text()
    names = {re.sub(r"^sensieve_|_(bucket|count|sum)$", "", name) for name in known if name.startswith("sensieve_")}
    assert [name for name in names if f"`{name}" not in documented] == []


def test_series_stay_under_a_cap_however_many_sensors_alert_and_then_go_away(deployment):
    deployment.configure('watch = ["*"]\n[[sensors]]\nmax = 10\nsilent_after = "never"')
    workers, counts = deployment.start_both(), []
    deployment.wait_until_ready()

    def per_sensor():
        return [name for worker in workers for name in worker.series() if 'sensor="' in name]

    def send(second, value, count):
        deployment.send(b"[%s]" % b",".join(reading(second, value, f'"{n}"\n') for n in range(count)))

    for count in 10, 500, 5000:
        send(count, 99, count)
        deployment.wait(lambda count=count: workers[1].metric("open_incidents") == count)
        counts.append((len(per_sensor()), sum(len(worker.series()) for worker in workers)))
    assert counts[0][0] < counts[1][0] <= 11 * MOST_SHOWN
    assert counts[1] == counts[2]
    for second in range(5001, 5010):
        send(second, 1, 5000)
    deployment.wait(lambda: all('why="watch"' in name for name in per_sensor()))


def test_each_rule_passes_its_test_and_is_in_the_runbook():
    folder = DEPLOY / "prometheus"
    result = subprocess.run(
        [tool("promtool"), "test", "rules", "rules_test.yml"], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    names = [rule["alert"] for rule in yaml.safe_load((folder / "rules.yml").read_text())["groups"][0]["rules"]]
    for text in (folder / "rules_test.yml").read_text(), (DEPLOY.parent / "docs/operating/runbook.md").read_text():
        assert [name for name in names if name not in text] == []
