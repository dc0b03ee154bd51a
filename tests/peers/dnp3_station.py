"""An opendnp3 master or outstation, driven a line at a time.

A line is a JSON list: the name of a public method of Master or Outstation, then its arguments.
The answer is one line of JSON. The first line printed, "ready", says that the station is enabled.
"""

import argparse
import contextlib
import json
import os
import queue
import sys
import traceback
from collections.abc import Callable

import opendnp3 as dnp3

ms = dnp3.TimeDuration.Milliseconds
ABOVE_WORKERS = 2
MEASUREMENTS = {
    "binary": lambda value: dnp3.Binary(bool(value), dnp3.Flags(1)),
    "binary_output": lambda value: dnp3.BinaryOutputStatus(bool(value), dnp3.Flags(1)),
    "counter": lambda value: dnp3.Counter(int(value), dnp3.Flags(1)),
    "analog": lambda value: dnp3.Analog(value, dnp3.Flags(1)),
    "analog_output": lambda value: dnp3.AnalogOutputStatus(value, dnp3.Flags(1)),
}
COMMANDS = {
    "latch": lambda on: dnp3.ControlRelayOutputBlock(
        dnp3.OperationType.LATCH_ON if on else dnp3.OperationType.LATCH_OFF
    ),
    "int16": lambda value: dnp3.AnalogOutputInt16(int(value)),
    "int32": lambda value: dnp3.AnalogOutputInt32(int(value)),
    "float": dnp3.AnalogOutputFloat32,
    "double": dnp3.AnalogOutputDouble64,
}


class Listener(dnp3.IChannelListener):
    def __init__(self) -> None:
        super().__init__()
        self.opened = 0

    def OnStateChange(self, state: dnp3.ChannelState) -> None:
        self.opened += state == dnp3.ChannelState.OPEN


class Points(dnp3.ISOEHandler):
    """Notes each point as [group, index, value, whether it came unsolicited]."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[list] = []
        self.unsolicited = False

    def BeginFragment(self, info: dnp3.ResponseInfo) -> None:
        self.unsolicited = info.unsolicited

    def EndFragment(self, info: dnp3.ResponseInfo) -> None:
        pass

    def Process(self, info: dnp3.HeaderInfo, values: list) -> None:
        group = int(info.gv) >> 8
        for point in values:
            if hasattr(point, "index"):
                value = getattr(point.value, "value", 0)
                number = float(value) if hasattr(value, "__float__") else 0.0
                self.seen.append([group, point.index, number, self.unsolicited])


class Tasks(dnp3.IMasterApplication):
    def __init__(self) -> None:
        super().__init__()
        self.done: list[list[str]] = []
        self.requested: queue.Queue[str] = queue.Queue()
        self.iin = 0
        self.overflowed = False

    def OnReceiveIIN(self, iin: dnp3.IINField) -> None:
        self.iin = iin.LSB << 8 | iin.MSB
        self.overflowed |= bool(iin.MSB & 0x08)

    def OnTaskComplete(self, info: dnp3.TaskInfo) -> None:
        if info.type == dnp3.MasterTaskType.USER_TASK:
            self.requested.put(info.result.name)
        else:
            self.done.append([info.type.name, info.result.name])


class Controls(dnp3.ICommandHandler):
    """Notes each control as "select latch 3 1" or "operate analog 0 2.5", and accepts it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[str] = []

    def Begin(self) -> None:
        pass

    def End(self) -> None:
        pass

    def Select(self, command: object, index: int) -> dnp3.CommandStatus:
        return self.note("select", command, index)

    def Operate(self, command: object, index: int, *_: object) -> dnp3.CommandStatus:
        return self.note("operate", command, index)

    def note(self, step: str, command: object, index: int) -> dnp3.CommandStatus:
        if isinstance(command, dnp3.ControlRelayOutputBlock):
            on = int(command.opType == dnp3.OperationType.LATCH_ON)
            self.seen.append(f"{step} latch {index} {on}")
        else:
            self.seen.append(f"{step} analog {index} {command.value:g}")
        return dnp3.CommandStatus.SUCCESS


class Device(dnp3.IOutstationApplication):
    def __init__(self, controls: Controls) -> None:
        super().__init__()
        self.controls = controls
        self.waiting = 0

    def ColdRestartSupport(self) -> dnp3.RestartMode:
        return dnp3.RestartMode.SUPPORTED_DELAY_FINE

    def ColdRestart(self) -> int:
        self.controls.seen.append("cold restart")
        return 1

    def OnConfirmProcessed(self, _unsolicited: bool, *classes: int) -> None:
        self.waiting = sum(classes)


class Station:
    def __init__(self, options: argparse.Namespace, is_master: bool) -> None:
        self.manager = dnp3.DNP3Manager(1) if is_master else prompt_manager()
        self.listener = Listener()
        common = ("channel", dnp3.LogLevels(0))
        retry = dnp3.ChannelRetry(ms(100), ms(500))
        if options.serial:
            settings = dnp3.SerialSettings()
            settings.deviceName, settings.baud = options.serial, options.baud
            self.channel = self.manager.AddSerial(*common, retry, settings, self.listener)
        elif options.udp:
            ends = endpoint(options.local), endpoint(options.remote)
            self.channel = self.manager.AddUDPChannel(*common, retry, *ends, self.listener)
        elif is_master:
            hosts, local = [endpoint(options.remote)], endpoint(options.local).address
            self.channel = self.manager.AddTCPClient(*common, retry, hosts, local, self.listener)
        else:
            mode, local = dnp3.ServerAcceptMode.CloseExisting, endpoint(options.local)
            self.channel = self.manager.AddTCPServer(*common, mode, local, self.listener)
        addresses = options.master, options.outstation
        local, remote = addresses if is_master else reversed(addresses)
        timers = ms(options.timeout_ms), ms(options.keep_alive_ms)
        self.link = dnp3.LinkConfig(is_master, local, remote, *timers)

    def connections(self) -> int:
        return self.listener.opened


class Master(Station):
    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options, is_master=True)
        config = dnp3.MasterStackConfig()
        config.link = self.link
        config.master.responseTimeout = ms(options.timeout_ms)
        config.master.taskStartTimeout = ms(25_000)
        config.master.taskRetryPeriod = config.master.maxTaskRetryPeriod = ms(200)
        config.master.integrityOnEventOverflowIIN = False
        self.handler, self.application = Points(), Tasks()
        self.stack = self.channel.AddMaster("master", self.handler, self.application, config)
        self.stack.Enable()

    def tasks(self) -> list[list[str]]:
        return self.application.done

    def points(self, start: int) -> list[list]:
        return self.handler.seen[start:]

    def iin(self) -> int:
        # A task ends before its IIN is reported. This call waits for the library's thread.
        self.stack.Enable()
        return self.application.iin

    def overflowed(self) -> bool:
        return self.application.overflowed

    def poll(self, with_static: bool) -> dict:
        classes = dnp3.ClassField(with_static, True, True, True)
        return self._read(lambda: self.stack.ScanClasses(classes, self.handler))

    def read(self, group: int, first: int, last: int) -> dict:
        header = dnp3.Header.Range16(group, 0, first, last)
        return self._read(lambda: self.stack.Scan([header], self.handler))

    def control(self, select: bool, kind: str, index: int, value: float) -> str:
        send = self.stack.SelectAndOperate if select else self.stack.DirectOperate
        statuses: list[str] = []

        def note(result: dnp3.ICommandTaskResult) -> None:
            statuses.extend(point.status.name for point in result.to_list())
            finished.put(None)

        finished: queue.Queue[None] = queue.Queue()
        send(COMMANDS[kind](value), index, note)
        finished.get()
        result = self.application.requested.get()
        return statuses[0] if statuses and statuses[0] != "UNDEFINED" else result

    def restart(self) -> str:
        self.stack.Restart(dnp3.RestartType.COLD, lambda _: None)
        return self.application.requested.get()

    def _read(self, start: Callable[[], None]) -> dict:
        before = len(self.handler.seen)
        start()
        result = self.application.requested.get()
        return {"result": result, "points": [p for p in self.points(before) if not p[3]]}


class Outstation(Station):
    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options, is_master=False)
        config = dnp3.OutstationStackConfig(dnp3.DatabaseConfig(options.points))
        config.link = self.link
        config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(options.buffer)
        params = config.outstation.params
        params.allowUnsolicited = options.unsolicited
        params.maxTxFragSize = options.fragment
        params.selectTimeout = ms(30_000)
        params.solConfirmTimeout = params.unsolConfirmTimeout = ms(options.timeout_ms)
        self.handler = Controls()
        self.application = Device(self.handler)
        self.stack = self.channel.AddOutstation("device", self.handler, self.application, config)
        self.stack.Enable()

    def update(self, kind: str, changes: list[tuple[int, float]], as_events: bool) -> None:
        builder = dnp3.UpdateBuilder()
        mode = dnp3.EventMode.Force if as_events else dnp3.EventMode.Suppress
        for index, value in changes:
            builder.Update(MEASUREMENTS[kind](value), index, mode)
        self.stack.Apply(builder.Build())

    def controls(self) -> list[str]:
        return self.handler.seen

    def waiting(self) -> int:
        return self.application.waiting


def prompt_manager() -> dnp3.DNP3Manager:
    """A manager whose thread neither an appliance nor an ordinary program can preempt.

    Until an opendnp3 outstation has seen its own send complete, it keeps only the last fragment
    that arrives. Preempted there, it loses a READ to the confirm behind it, or the other way round.
    """
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(ABOVE_WORKERS))
    manager = dnp3.DNP3Manager(1)
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return manager


def endpoint(text: str) -> dnp3.IPEndpoint:
    address, _, port = text.rpartition(":")
    return dnp3.IPEndpoint(address.strip("[]"), int(port))


def serve() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["master", "outstation"])
    for name in ("local", "remote", "serial"):
        parser.add_argument(f"--{name}")
    for name in ("udp", "unsolicited"):
        parser.add_argument(f"--{name}", action="store_true")
    numbers = {"master": 1, "outstation": 10, "baud": 9600, "points": 10, "buffer": 100}
    numbers |= {"fragment": 2048, "timeout-ms": 10_000, "keep-alive-ms": 60_000}
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    station = (Master if options.role == "master" else Outstation)(options)
    print("ready", flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(getattr(station, name)(*arguments)), flush=True)
    # The library's threads do not survive the interpreter's own way out.
    os._exit(0)


if __name__ == "__main__":
    try:
        serve()
    except Exception:
        traceback.print_exc()
        os._exit(1)
