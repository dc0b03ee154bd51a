"""libiec61850's GOOSE publisher or subscriber, on one interface.

    goose_peer.py publish INTERFACE     takes `event VALUE`, `repeat` and `test`; answers `sent`
    goose_peer.py subscribe INTERFACE   prints `STNUM SQNUM VALID TEST VALUE` for each message

Both print `ready` first. The stream is that of the SCL file in the supervision tests.
"""

import sys
import time

import pyiec61850.pyiec61850 as iec

REFERENCE = "FeederProt/LLN0$GO$Trip"
APPID = 0x3001


def publish(interface: str) -> None:
    parameters = iec.CommParameters()
    parameters.appId, parameters.vlanId, parameters.vlanPriority = APPID, 0x10, 4
    iec.CommParameters_setDstAddress(parameters, 0x01, 0x0C, 0xCD, 0x01, 0x00, 0x01)
    publisher = iec.GoosePublisher_create(parameters, interface)
    iec.GoosePublisher_setGoCbRef(publisher, REFERENCE)
    iec.GoosePublisher_setDataSetRef(publisher, "FeederProt/LLN0$Trips")
    iec.GoosePublisher_setConfRev(publisher, 7)
    iec.GoosePublisher_setTimeAllowedToLive(publisher, 600_000)
    value, values = iec.MmsValue_newIntegerFromInt32(0), iec.LinkedList_create()
    iec.LinkedList_add(values, value)
    print("ready", flush=True)
    for line in sys.stdin:
        command, *arguments = line.split()
        if command == "event":
            iec.MmsValue_setInt32(value, int(arguments[0]))
            iec.GoosePublisher_increaseStNum(publisher)
        iec.GoosePublisher_setSimulation(publisher, command == "test")
        print(
            "sent" if iec.GoosePublisher_publish(publisher, values) == 0 else "failed", flush=True
        )


def subscribe(interface: str) -> None:
    receiver, subscriber = iec.GooseReceiver_create(), iec.GooseSubscriber_create(REFERENCE, None)
    iec.GooseSubscriber_setAppId(subscriber, APPID)
    iec.GooseReceiver_setInterfaceId(receiver, interface)
    iec.GooseReceiver_addSubscriber(receiver, subscriber)
    # The receiver owns this socket. Left to Python, it draws a warning on standard output.
    iec.GooseReceiver_startThreadless(receiver).disown()
    # The library binds the socket on its first read, and may miss a frame until then.
    iec.GooseReceiver_tick(receiver)
    print("ready", flush=True)
    last = (0, 0)
    while True:
        if not iec.GooseReceiver_tick(receiver):
            time.sleep(0.002)
        numbers = iec.GooseSubscriber_getStNum(subscriber), iec.GooseSubscriber_getSqNum(subscriber)
        if numbers != last:
            last = numbers
            first = iec.MmsValue_getElement(iec.GooseSubscriber_getDataSetValues(subscriber), 0)
            flags = iec.GooseSubscriber_isValid(subscriber), iec.GooseSubscriber_isTest(subscriber)
            print(*numbers, *flags, iec.MmsValue_toInt32(first), flush=True)


if __name__ == "__main__":
    {"publish": publish, "subscribe": subscribe}[sys.argv[1]](sys.argv[2])
