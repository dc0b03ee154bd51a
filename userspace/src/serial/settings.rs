//! What a line's state machines need to know, and the times that follow from it.

use baywall_common::{MILLISECOND, Nanos, SECOND};

use crate::keys::pairing::Timers;
use crate::policy::{Line, Parity, Serial, SerialProtocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub protocol: SerialProtocol,
    /// The time that one character takes.
    pub byte_time: Nanos,
    pub encrypt: bool,
    pub predict: bool,
}

impl Settings {
    pub fn of(serial: &Serial) -> Settings {
        Settings {
            protocol: serial.protocol,
            byte_time: Settings::byte_time_of(serial.line.secured()),
            encrypt: serial.encrypt,
            predict: serial.predict,
        }
    }

    pub fn byte_time_of(line: Line) -> Nanos {
        let bits = 1 + line.data_bits + u8::from(line.parity != Parity::None) + line.stop_bits;
        Nanos::from(bits) * SECOND / Nanos::from(line.baud)
    }

    /// The longest silence inside an RTU frame: t1.5, which is fixed above 19,200 baud.
    pub(super) fn t1_5(&self) -> Nanos {
        (self.byte_time * 3 / 2).max(750_000)
    }

    /// The shortest silence between RTU frames: t3.5.
    pub(super) fn t3_5(&self) -> Nanos {
        (self.byte_time * 7 / 2).max(1_750_000)
    }

    /// The longest time from the arrival of one byte of an RTU frame to that of the next.
    pub(super) fn pause(&self) -> Nanos {
        self.byte_time + self.t1_5()
    }

    /// A silence too long to be the work of a USB adapter's latency timer or of the scheduler.
    pub(super) fn lull(&self) -> Nanos {
        100 * MILLISECOND + self.t3_5()
    }

    /// How long a device may stall inside a message.
    pub(super) fn patience(&self) -> Nanos {
        self.lull()
            + match self.protocol {
                SerialProtocol::ModbusAscii => 5 * SECOND,
                SerialProtocol::ModbusRtu => 0,
                SerialProtocol::Dnp3 => SECOND,
            }
    }

    /// More than a round trip of the longest handshake messages.
    pub(super) fn retry(&self) -> Nanos {
        200 * self.byte_time + 300 * MILLISECOND
    }

    /// The pace of the handshake.
    pub(super) fn timers(&self) -> Timers {
        let retry = self.retry();
        Timers { retry, slow_retry: 20 * retry, patience: 6 * retry }
    }
}
