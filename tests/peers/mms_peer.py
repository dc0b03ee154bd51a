"""A libiec61850 server or client, driven a line at a time.

Usage: mms_peer.py server|client SERVER_IP

A line is the name of a method of Server or Client, then its arguments. The answer is one line.
The first line printed is "ready" once the server listens or the client has associated.
"""

import os
import sys

import pyiec61850.pyiec61850 as iec

PORT = 102
DEVICE = "bayLD"
VALUE = f"{DEVICE}/GGIO1.AnIn0.mag.f"
# With this many, one list of names fills several TCP segments.
MEASUREMENTS = 200
ERRORS = {iec.IED_ERROR_OK: "ok", iec.IED_ERROR_ACCESS_DENIED: "access denied"}


def outcome(error: int) -> str:
    return ERRORS.get(error, f"error {error}")


class Controls(iec.ControlHandlerForPython):
    """Counts the controls that reach the device."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def trigger(self) -> None:
        self.count += 1
        self._libiec61850_control_handler_result = iec.CONTROL_RESULT_OK


class Server:
    def __init__(self, address: str) -> None:
        model = iec.IedModel_create("bay")
        device = iec.LogicalDevice_create("LD", model)
        zero = iec.LogicalNode_create("LLN0", device)
        node = iec.toModelNode(iec.LogicalNode_create("GGIO1", device))
        for index in range(MEASUREMENTS):
            iec.CDC_MV_create(f"AnIn{index}", node, 0, False)
        iec.CDC_ING_create("Delay", node, 0)
        switch = iec.CDC_SPC_create("Trip", node, 0, iec.CDC_CTL_MODEL_DIRECT_NORMAL)
        iec.CDC_SPC_create("Close", node, 0, iec.CDC_CTL_MODEL_SBO_NORMAL)
        iec.DataSetEntry_create(iec.DataSet_create("set", zero), "GGIO1$MX$AnIn0", -1, None)
        iec.ReportControlBlock_create("urcb", zero, "id", False, "set", 1, iec.TRG_OPT_GI, 0, 0, 0)

        self.server = iec.IedServer_create(model)
        self.value = iec.toDataAttribute(iec.IedModel_getModelNodeByObjectReference(model, VALUE))
        self.handler = Controls()
        self.subscriber = iec.ControlSubscriberForPython()
        self.subscriber.setIedServer(self.server)
        self.subscriber.setControlObject(switch)
        self.subscriber.setControlHandler(self.handler)
        self.subscriber.subscribe()
        iec.IedServer_setFilestoreBasepath(self.server, os.path.dirname(__file__) + "/")
        iec.IedServer_setLocalIpAddress(self.server, address)
        iec.IedServer_start(self.server, PORT)
        if not iec.IedServer_isRunning(self.server):
            sys.exit("the server did not start")

    def set(self, value: str) -> str:
        iec.IedServer_updateFloatAttributeValue(self.server, self.value, float(value))
        return "ok"

    def controls(self) -> str:
        return str(self.handler.count)


class Client:
    """Once ready it never reconnects, so an answer shows that the first association lives."""

    def __init__(self, address: str) -> None:
        # libiec61850 marks a connection as "connecting" only after its thread has begun. If that
        # thread finishes first, the library stays connected and yet fails every request unsent.
        for _ in range(5):
            self.link = iec.IedConnection_create()
            iec.IedConnection_setConnectTimeout(self.link, 25_000)
            iec.IedConnection_setRequestTimeout(self.link, 25_000)
            iec.IedConnection_connect(self.link, address, PORT)
            error = last(iec.IedConnection_readFloatValue(self.link, VALUE, iec.IEC61850_FC_MX))
            if iec.IedConnection_getState(self.link) != iec.IED_STATE_CONNECTED:
                break
            if error != iec.IED_ERROR_CONNECTION_LOST:
                return
        sys.exit("the client did not associate")

    def read(self) -> str:
        value, error = iec.IedConnection_readFloatValue(self.link, VALUE, iec.IEC61850_FC_MX)
        return outcome(error) if error else str(value)

    def browse(self) -> str:
        names, error = iec.IedConnection_getLogicalDeviceVariables(self.link, DEVICE)
        return outcome(error) if error else f"{iec.LinkedList_size(names)} names"

    def write(self) -> str:
        name = f"{DEVICE}/GGIO1.Delay.setVal"
        return outcome(
            last(iec.IedConnection_writeInt32Value(self.link, name, iec.IEC61850_FC_SP, 5))
        )

    def report(self) -> str:
        block = iec.ClientReportControlBlock_create(f"{DEVICE}/LLN0.RP.urcb")
        iec.ClientReportControlBlock_setRptEna(block, True)
        mask = iec.RCB_ELEMENT_RPT_ENA
        return outcome(last(iec.IedConnection_setRCBValues(self.link, block, mask, True)))

    def operate(self) -> str:
        control = iec.ControlObjectClient_create(f"{DEVICE}/GGIO1.Trip", self.link)
        if iec.ControlObjectClient_operate(control, iec.MmsValue_newBoolean(True), 0):
            return "ok"
        return outcome(iec.ControlObjectClient_getLastError(control))

    def select(self) -> str:
        control = iec.ControlObjectClient_create(f"{DEVICE}/GGIO1.Close", self.link)
        if iec.ControlObjectClient_select(control):
            return "ok"
        return outcome(iec.ControlObjectClient_getLastError(control))

    def files(self) -> str:
        return outcome(last(iec.IedConnection_getFileDirectory(self.link, "/")))

    def release(self) -> str:
        return outcome(last(iec.IedConnection_release(self.link)))


def last(result: int | list | tuple) -> int:
    """The error code, which the bindings put behind whatever else a call returns."""
    return result if isinstance(result, int) else result[-1]


def main() -> None:
    role, address = sys.argv[1:]
    peer = {"server": Server, "client": Client}[role](address)
    print("ready")
    for line in sys.stdin:
        method, *arguments = line.split()
        print(getattr(peer, method)(*arguments))
    # The library's threads would outlive the interpreter.
    os._exit(0)


if __name__ == "__main__":
    main()
