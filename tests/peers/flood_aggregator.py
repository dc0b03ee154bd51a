"""A data aggregator made of opendnp3: a master for each relay, and one outstation.

Usage: flood_aggregator.py OWN_IP BUFFER RELAY_IP...

Every counter event of relay n becomes an event of the outstation's counter n, in a buffer of that
size. Each line read is a relay's number, and is answered with how many events have come from it.
"""

import argparse
import os
import sys

import opendnp3 as dnp3
from dnp3_station import Master, Outstation, Points, Station

COUNTER_EVENTS = 22


class Forwarder(Points):
    def __init__(self, outstation: Outstation, index: int) -> None:
        super().__init__()
        self.outstation, self.index = outstation, index

    def Process(self, info: dnp3.HeaderInfo, values: list) -> None:
        if int(info.gv) >> 8 == COUNTER_EVENTS:
            changes = [(self.index, point.value.value) for point in values]
            self.outstation.update("counter", changes, as_events=True)
            self.seen.extend(changes)


class Collector(Master):
    """Takes unsolicited responses, and polls for events once a second."""

    def __init__(self, options: argparse.Namespace, handler: Forwarder) -> None:
        Station.__init__(self, options, is_master=True)
        config = dnp3.MasterStackConfig()
        config.link = self.link
        self.handler, self.application = handler, dnp3.IMasterApplication()
        self.stack = self.channel.AddMaster("master", handler, self.application, config)
        classes, period = dnp3.ClassField(False, True, True, True), dnp3.TimeDuration.Seconds(1)
        self.scan = self.stack.AddClassScan(classes, period, handler)
        self.stack.Enable()


def settings(own: str, remote: str, buffer: int) -> argparse.Namespace:
    options = argparse.Namespace(local=f"{own}:20000", remote=f"{remote}:20000", buffer=buffer)
    vars(options).update(serial=None, udp=False, unsolicited=False, master=1, outstation=10)
    vars(options).update(points=10, fragment=2048, timeout_ms=10_000, keep_alive_ms=60_000)
    return options


def serve(own: str, buffer: int, relays: list[str]) -> None:
    outstation = Outstation(settings(own, own, buffer))
    collectors = [
        Collector(settings(own, relay, buffer), Forwarder(outstation, index))
        for index, relay in enumerate(relays)
    ]
    print("ready", flush=True)
    for line in sys.stdin:
        print(len(collectors[int(line)].handler.seen), flush=True)
    # The library's threads do not survive the interpreter's own way out.
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
