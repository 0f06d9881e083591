"""`sensieve notify`, to a real Alertmanager and to a webhook."""

import json
import time
from contextlib import closing
from datetime import datetime

import pytest
from standardwebhooks import Webhook

from deployment import calm, reading, sensieve
from monitoring import Alertmanager, Hook

SECRET = "whsec_c2Vuc2lldmUncyB0ZXN0IHNlY3JldCAxMjM0"
ODD_NAME = 'pump "7"\n{{ .x }} é'

pytestmark = pytest.mark.usefixtures("apache_kafka")


def alert(name, status="firing", **fields):
    times = dict.fromkeys(("started_at", "raised_at"), "2015-01-05T09:00:00Z")
    usual = {
        "sensor_id": "a",
        "fleet": "north",
        "kind": "anomaly",
        "score": 2.0,
        "detector": "auto",
        "reason": "Spike.",
    }
    return json.dumps({"id": name, "status": status} | times | usual | fields).encode()


def receiver(url, resend="1s", hold="1s"):
    keys = f'url = "{url}"\nresend = "{resend}"\nhold = "{hold}"\nlabels = {{team = "water"}}\n'
    return f'[[receivers]]\nkind = "alertmanager"\n{keys}'


def test_an_incident_stays_firing_through_a_failed_post_and_restarts_and_then_resolves(deployment, tmp_path):
    with Alertmanager(tmp_path) as manager, Hook(behind=manager.port) as proxy:
        deployment.configure(receiver(proxy.url, resend="2s"))
        deployment.send(*calm(0, 400, ODD_NAME), reading(400, 99, ODD_NAME))
        *_, notifier = *deployment.start_both(), deployment.start("notify")
        deployment.wait(manager.firing)
        [first] = manager.firing()
        assert (first["labels"]["sensor_id"], first["labels"]["team"], first["annotations"]["value"]) == (
            ODD_NAME,
            "water",
            "99",
        )
        assert 0 < datetime.fromisoformat(first["endsAt"]).timestamp() - time.time() <= 8  # the readings are of 1970

        proxy.failures, until = 1, time.monotonic() + 10
        while time.monotonic() < until:
            assert [each["fingerprint"] for each in manager.firing()] == [first["fingerprint"]]
            time.sleep(0.2)
        assert (len(proxy.refused), notifier.metric("notify_failures_total")) == (1, 1)

        deployment.kill(notifier)
        manager.stop()
        with Alertmanager(tmp_path, port=manager.port) as again:
            assert again.firing() == []
            deployment.start("notify")
            deployment.wait(again.firing)
            deployment.send(*calm(401, 420, ODD_NAME))
            deployment.wait(lambda: "ended_at" in proxy.bodies()[-1][0]["annotations"] and not again.firing())
            assert datetime.fromisoformat(proxy.bodies()[-1][0]["endsAt"]).timestamp() <= time.time()


def test_an_incident_that_came_and_went_in_an_outage_still_pages_under_one_identity(deployment, tmp_path):
    with Hook() as pager:
        route = {"receiver": "pager", "group_wait": "1s", "group_interval": "1s"}
        config = {"route": route, "receivers": [{"name": "pager", "webhook_configs": [{"url": pager.url}]}]}
        (tmp_path / "manager.yml").write_text(json.dumps(config))
        with Alertmanager(tmp_path, tmp_path / "manager.yml") as manager, Hook(behind=manager.port) as proxy:
            deployment.configure(receiver(proxy.url, resend="1m", hold="3s"))
            proxy.failures = 3
            deployment.send(alert("x", kind="machine"), alert("x", "resolved", kind="shift"), topic="alerts")
            deployment.start("notify")
            deployment.wait(lambda: len(pager.received) == 2)
    told = [(each["status"], each["labels"]["kind"]) for body in pager.bodies() for each in body["alerts"]]
    assert told == [("firing", "machine"), ("resolved", "machine")]


def test_a_webhook_gets_every_message_signed_and_in_order_through_an_outage_and_a_kill(deployment, monkeypatch):
    monkeypatch.setenv("SENSIEVE_WEBHOOK_SECRET", SECRET)
    sent = [alert(f"{n}\r\n", status) for n in range(60) for status in ("firing", "resolved")]
    with Hook() as sound, Hook() as flaky:
        options = "--webhook", sound.url, "--webhook", f"{flaky.url}/token-s3cret", "--log-format", "json"
        first = deployment.start("notify", *options)
        deployment.send(*sent[:20], b"junk", topic="alerts")
        deployment.wait(lambda: len(flaky.received) == 20)
        flaky.failures = 10**6
        deployment.send(*sent[20:], topic="alerts")
        deployment.wait(lambda: len(sound.received) == 120 and first.metric("notify_lag_records") == 100)
        assert (first.metric("notify_failing"), first.ready) == (1, True)
        log = [json.loads(line) for line in first.log.read_text().splitlines()]
        assert any(each["level"] == "warning" and "answered 503" in each["message"] for each in log)
        assert "s3cret" not in first.log.read_text() + first.get("/metrics")[1]

        second = deployment.start("notify", *options)
        deployment.wait(lambda: second.ready)
        deployment.kill(first)
        flaky.failures = 0
        deployment.wait(lambda: len(flaky.received) >= 120)
        deployment.stop(second)
    for hook in sound, flaky:
        assert [Webhook(SECRET).verify(body, headers) for headers, body in hook.received] == list(map(json.loads, sent))
        assert len({headers["webhook-id"] for headers, _ in hook.received}) == 120


def test_a_new_receiver_is_spared_incidents_that_ended_long_ago(deployment, monkeypatch):
    monkeypatch.setenv("SENSIEVE_WEBHOOK_SECRET", "plain text")
    deployment.cluster.prepare("alerts")
    with closing(deployment.cluster.producer()) as producer:
        for data in alert("open"), alert("over"), alert("over", "resolved"):
            producer.send(
                deployment.cluster.name("alerts"), data, b"a", timestamp_ms=int(time.time() - 7200) * 1000
            ).get(30)
    deployment.send(alert("recent"), alert("recent", "resolved"), topic="alerts")
    with Hook() as hook:
        hook.failures, first = 10**6, deployment.start("notify", "--webhook", hook.url)
        deployment.wait(lambda: hook.refused)
        deployment.stop(first)
        hook.failures, notifier = 0, deployment.start("notify", "--webhook", hook.url)
        deployment.wait(lambda: notifier.metric("notify_delivered_total") and not notifier.metric("notify_lag_records"))
    assert sorted(body["id"] for body in hook.bodies()) == ["open", "recent", "recent"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "nobody to notify"),
        (["--webhook", "http://127.0.0.1:1"], "needs a secret"),
        (["--webhook", "127.0.0.1:1"], "URL is not valid"),
        (["--webhook", "http://me:s3cret@127.0.0.1:1"], "holds a login"),
    ],
)
def test_a_receiver_that_cannot_work_is_refused_at_once(options, message):
    said = sensieve("notify", *options, "--log-format", "json", status=2).stderr
    assert (message in json.loads(said)["message"], "s3cret" in said) == (True, False)
