"""Both stages inside your own Faust app: python examples/faust_app.py worker --without-web"""

import os

import faust

import sensieve

app = faust.App(
    os.environ.get("SENSIEVE_PREFIX", "sensieve") + "-example",
    broker="kafka://" + os.environ.get("SENSIEVE_KAFKA", "127.0.0.1:9092"),
)
alerts = sensieve.mount(app)


@app.agent(alerts)
async def page_someone(stream):
    async for alert in stream:
        print(f"{alert['status']} {alert['sensor_id']!r}: {alert['reason']}")


if __name__ == "__main__":
    app.main()
