"""A pymodbus server or client on a tty: serial_modbus.py server|client ascii|rtu TTY.

Both first print "ready". The client then reads lines such as "read 0 3" and "write 0 7 8 9", and
answers each with a JSON list of registers.
"""

import asyncio
import json
import sys

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient
from pymodbus.server import ModbusSerialServer
from pymodbus.simulator import DataType, SimData, SimDevice


async def serve(framer: FramerType, port: str) -> None:
    """Register N starts at 1000 + N."""
    registers = SimData(0, values=list(range(1000, 1200)), datatype=DataType.REGISTERS)
    device = SimDevice(id=1, simdata=[registers])
    server = ModbusSerialServer(device, framer=framer, port=port, baudrate=9600)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


def ask(framer: FramerType, port: str) -> None:
    client = ModbusSerialClient(port, framer=framer, baudrate=9600, timeout=20, retries=0)
    assert client.connect()
    print("ready", flush=True)
    for line in sys.stdin:
        verb, *numbers = line.split()
        address, *values = map(int, numbers)
        if verb == "read":
            reply = client.read_holding_registers(address, count=values[0])
        elif len(values) == 1:
            reply = client.write_register(address, values[0])
        else:
            reply = client.write_registers(address, values)
        answer = {"exception": reply.exception_code} if reply.isError() else reply.registers
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    role, framing, path = sys.argv[1:]
    if role == "server":
        asyncio.run(serve(FramerType(framing), path))
    else:
        ask(FramerType(framing), path)
