//! `[[serial]]`: a serial line between two appliances.

use std::fmt;
use std::path::{Path, PathBuf};

use super::error::{Fault, Parsed};
use super::table::{Table, Unique, Value};
use super::{Peer, Policy, peers, values, words};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Serial {
    pub name: String,
    /// The tty towards the device.
    pub plain: PathBuf,
    /// The tty towards the peer.
    pub secured: PathBuf,
    pub line: Line,
    pub protocol: SerialProtocol,
    /// An index into [`Policy::peers`].
    pub peer: usize,
    pub encrypt: bool,
    /// Predictive YASIR. It applies to Modbus/ASCII only.
    pub predict: bool,
}

/// A line's speed and character format. It prints as "9600 8N1".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub baud: u32,
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SerialProtocol {
    ModbusAscii,
    ModbusRtu,
    Dnp3,
}

impl Line {
    /// The format of the secured side, which needs 8 data bits. The eighth takes the place of the
    /// parity bit or the second stop bit, so that a character takes the same time on both sides.
    pub fn secured(self) -> Line {
        match (self.data_bits, self.parity) {
            (8, _) => self,
            (_, Parity::None) => Line { data_bits: 8, stop_bits: 1, ..self },
            _ => Line { data_bits: 8, parity: Parity::None, ..self },
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = words::name_of(PARITIES, self.parity).unwrap_or_default();
        write!(out, "{} {}{parity}{}", self.baud, self.data_bits, self.stop_bits)
    }
}

const KEYS: &[&str] =
    &["name", "plain", "secured", "line", "protocol", "peer", "encrypt", "predict"];
const PARITIES: &[(&str, Parity)] = &[("N", Parity::None), ("E", Parity::Even), ("O", Parity::Odd)];
const PROTOCOLS: &[(&str, SerialProtocol)] = &[
    ("modbus-ascii", SerialProtocol::ModbusAscii),
    ("modbus-rtu", SerialProtocol::ModbusRtu),
    ("dnp3", SerialProtocol::Dnp3),
];

pub(super) fn read(top: &Table, folder: &Path, peers: &[Peer]) -> Parsed<Vec<Serial>> {
    let mut lines = Vec::new();
    let mut ttys = Unique::default();
    for (name, table) in top.rules("serial", KEYS)? {
        let mut tty = |key| -> Parsed<PathBuf> {
            let value = table.need(key, "\"/dev/ttyS0\"")?;
            let path = values::path(value, folder)?;
            ttys.claim(path.clone(), value.at, || {
                ("this tty is used twice".into(), "give each side of each line its own tty")
            })?;
            Ok(path)
        };
        let serial = Serial {
            name,
            plain: tty("plain")?,
            secured: tty("secured")?,
            line: line(table.need("line", "\"9600 8N1\"")?)?,
            protocol: table.need("protocol", "\"modbus-rtu\"")?.word(PROTOCOLS)?,
            peer: peers::far_end(&table, peers)?,
            encrypt: table.get("encrypt", Value::flag)?.unwrap_or(false),
            predict: table.get("predict", Value::flag)?.unwrap_or(true),
        };
        if serial.line.data_bits != 8 && serial.protocol != SerialProtocol::ModbusAscii {
            let fix = "use 8 data bits, as in \"9600 8E1\"";
            return Err(Fault::new(
                table.at_key("line"),
                "a binary protocol does not fit in 7 data bits",
                fix,
            ));
        }
        lines.push(serial);
    }
    Ok(lines)
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let mut lines = Vec::new();
    for serial in &policy.serial {
        let Serial { name, plain, secured, line, .. } = serial;
        let protocol = words::name_of(PROTOCOLS, serial.protocol).unwrap_or_default();
        let protection =
            if serial.encrypt { "encrypted and authenticated" } else { "authenticated" };
        let peer = &policy.peers[serial.peer].name;
        lines.push(format!("{name}: {protocol} at {line} on {}", plain.display()));
        lines.push(format!("  {protection} on {}; the far end is {peer}", secured.display()));
        if !serial.predict && serial.protocol == SerialProtocol::ModbusAscii {
            lines.push("  nothing is sent on a prediction".to_owned());
        }
    }
    lines
}

fn line(value: Value) -> Parsed<Line> {
    value.raw.as_str().and_then(parse_line).ok_or_else(|| {
        let fix = "give the baud rate, 7 or 8 data bits, parity N, E or O, and 1 or 2 stop bits";
        value.must_be("like \"9600 8N1\"", fix)
    })
}

/// Also reads the forms in device manuals, "9600,8,N,1" and "9600 8-N-1".
fn parse_line(text: &str) -> Option<Line> {
    const SEPARATORS: [char; 4] = [' ', ',', '-', '/'];
    let (baud, format) = text.trim().split_once(SEPARATORS)?;
    let format = format.replace(SEPARATORS, "").to_ascii_uppercase();
    let &[data @ (b'7' | b'8'), parity, stop @ (b'1' | b'2')] = format.as_bytes() else {
        return None;
    };
    Some(Line {
        baud: baud.parse().ok().filter(|baud| (50..=4_000_000).contains(baud))?,
        data_bits: data - b'0',
        parity: PARITIES.iter().find(|(letter, _)| letter.as_bytes() == [parity])?.1,
        stop_bits: stop - b'0',
    })
}
