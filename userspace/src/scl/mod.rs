//! Substation configuration files (IEC 61850-6), editions 1 and 2: the few parts that say who
//! publishes what, where to, and who listens.
//!
//! Values are kept as they are written. Judging them is left to the caller, which can then name the
//! entry in a warning and go on.

mod encoding;
mod reader;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::fmt;

pub use self::encoding::looks_like_xml;
use crate::policy::StreamKind;

/// The largest file.
pub const MAX_FILE_BYTES: u64 = 512 << 20;
/// The deepest nesting of elements. The schema needs about a dozen levels.
const MAX_DEPTH: usize = 128;
/// The longest value of those that are read. The schema's longest has 129 characters.
const MAX_VALUE: usize = 1024;

/// A small substation, for tests and as a seed for fuzzing.
#[cfg(any(test, feature = "internals"))]
pub const EXAMPLE: &str = include_str!("station.scd");

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Document {
    pub access_points: Vec<AccessPoint>,
    pub ieds: Vec<Ied>,
}

/// A `ConnectedAP`.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct AccessPoint {
    pub ied: String,
    pub ips: Vec<String>,
    pub addresses: Vec<Address>,
}

/// A `GSE` or `SMV`: where a control block sends.
#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    pub kind: StreamKind,
    pub line: usize,
    pub device: String,
    pub block: String,
    pub mac: Option<String>,
    pub appid: Option<String>,
    pub vlan: Option<String>,
    /// The group of routable GOOSE or SV.
    pub ip: Option<String>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Ied {
    pub name: String,
    pub devices: Vec<Device>,
    pub inputs: BTreeSet<Input>,
}

/// An `LDevice`.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub inst: String,
    /// From edition 2: its name on the wire, in place of the IED's name and `inst`.
    pub name: Option<String>,
    pub blocks: Vec<Block>,
    /// Those of LLN0, the only ones that GOOSE and SV can send.
    pub data_sets: HashMap<String, Vec<Signal>>,
}

/// A `GSEControl` or `SampledValueControl`.
#[derive(Debug, PartialEq, Eq)]
pub struct Block {
    pub kind: StreamKind,
    pub name: String,
    pub data_set: Option<String>,
    pub conf_rev: Option<String>,
    pub sv_id: Option<String>,
    /// The most frames a second that an SV block can mean, if it says.
    pub rate: Option<u32>,
    /// Edition 1's GSSE, which is not GOOSE.
    pub is_gsse: bool,
    pub subscribers: Vec<String>,
}

/// An `ExtRef` that is bound to an IED, and is not for polling or reports.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Input {
    pub ied: String,
    pub kind: Option<StreamKind>,
    /// The logical device and name of the control block. Edition 1 gives only the signal.
    pub block: Option<(String, String)>,
    pub signal: Signal,
}

/// A logical node or something in it, as in `Prot/PTRC1.Tr.general`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signal(pub String);

/// Why a file cannot be read.
#[derive(Debug, PartialEq, Eq)]
pub struct Error {
    pub line: usize,
    pub problem: String,
}

impl Document {
    pub fn parse(bytes: &[u8]) -> Result<Document, Error> {
        reader::read(&encoding::decode(bytes)?)
    }
}

impl Signal {
    /// Itself, and each thing that it is a part of.
    pub fn wholes(&self) -> impl Iterator<Item = &str> {
        let parents = self.0.match_indices('.').map(|(dot, _)| &self.0[..dot]);
        parents.chain([self.0.as_str()])
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "line {}: {}", self.line, self.problem)
    }
}

impl std::error::Error for Error {}
