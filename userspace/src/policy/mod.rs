//! The policy file: its checked form, its reader, and its account in plain words.
//!
//! Each section of the file has a module with three functions: `read` takes its keys through
//! [`table::Table`] and refuses what is wrong, `describe` says what it allows, and `warn` says what
//! is legal but doubtful.

mod aggregator;
mod dnp3;
mod dnp3_allow;
mod dnp3_auth;
mod error;
mod ethertype;
mod flows;
mod ip;
mod mms;
mod model;
mod operation;
mod peers;
mod serial;
mod settings;
mod streams;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
pub mod text;
mod values;
mod words;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub use aggregator::*;
pub use dnp3::*;
pub use dnp3_allow::*;
pub use dnp3_auth::*;
pub use error::Error;
pub use ip::{ICMP, IGMP, protocol_name};
pub use mms::*;
pub use model::*;
pub use operation::*;
pub use serial::*;
pub use streams::*;

use error::Parsed;
use table::Table;

/// The largest policy file. It leaves 800 bytes for each rule that the kernel's maps can hold.
pub const MAX_FILE_BYTES: usize = 16 << 20;

/// The keys that come before the first table.
const SETTINGS: [&str; 4] = ["version", "name", "mode", "budget"];
#[rustfmt::skip]
const SECTIONS: [&str; 15] = [
    "ports", "traffic", "link", "peer", "goose", "sv", "mms", "dnp3", "ip", "ethertype",
    "aggregator", "serial", "log", "metrics", "control",
];

impl Policy {
    /// Reads and checks a policy file. The key files that it names are not opened.
    pub fn load(path: &Path) -> Result<Policy, Error> {
        Policy::parse(&contents(path)?, path)
    }

    /// The `name` in a policy file. A running appliance must be found even after a bad edit.
    pub fn name_in(path: &Path) -> Result<String, Error> {
        let bytes = contents(path)?;
        let name_alone = |text: &str| {
            let is_name =
                |line: &&str| line.split('=').next().is_some_and(|key| key.trim() == "name");
            let line = text
                .lines()
                .take_while(|line| !line.trim_start().starts_with('['))
                .find(is_name)?;
            read(&format!("version = 1\n{line}"), Path::new("")).ok()
        };
        let policy = text::decode(&bytes).ok().and_then(|text| name_alone(&text));
        Ok(policy.map_or_else(|| Policy::parse(&bytes, path), Ok)?.name)
    }

    /// Checks the contents of the file at `path`, which names it in errors and anchors its paths.
    pub fn parse(bytes: &[u8], path: &Path) -> Result<Policy, Error> {
        if bytes.len() > MAX_FILE_BYTES {
            return Err(Error::too_large(path));
        }
        let text = text::decode(bytes).map_err(|error| Error::undecodable(path, &error))?;
        let folder = path.parent().unwrap_or(Path::new(""));
        read(&text, folder).map_err(|fault| fault.locate(path, &text))
    }

    /// What `version = 1` alone gives.
    pub fn empty() -> Policy {
        Policy {
            name: settings::DEFAULT_NAME.into(),
            mode: Mode::Enforce,
            budget: settings::BUDGET,
            ports: None,
            traffic: settings::TRAFFIC,
            link: peers::LINK,
            peers: Vec::new(),
            streams: Vec::new(),
            mms: Vec::new(),
            dnp3: Vec::new(),
            ip: Vec::new(),
            ethertypes: Vec::new(),
            aggregators: Vec::new(),
            serial: Vec::new(),
            log: operation::LOG,
            metrics: None,
            control_group: None,
        }
    }

    /// What is legal, but may not be what the author meant or should not stay for long.
    pub fn warnings(&self) -> Vec<String> {
        let sections = [
            settings::warn,
            peers::warn,
            streams::warn,
            mms::warn,
            dnp3::warn,
            ip::warn,
            ethertype::warn,
            aggregator::warn,
            operation::warn,
        ];
        let mut warnings = Vec::new();
        for section in sections {
            section(self, &mut warnings);
        }
        warnings
    }

    /// What the policy allows, in plain words. `key_of` says what is known of a peer's key.
    pub fn account(&self, key_of: impl FnMut(&Peer) -> String) -> String {
        let sections = [
            ("GOOSE", streams::describe(self, StreamKind::Goose)),
            ("Sampled Values", streams::describe(self, StreamKind::Sv)),
            ("MMS", mms::describe(self)),
            ("DNP3", dnp3::describe(self)),
            ("Event buffers", aggregator::describe(self)),
            ("IP flows, not inspected", ip::describe(self)),
            ("EtherTypes, not inspected", ethertype::describe(self)),
            ("Serial lines", serial::describe(self)),
            ("Peers", peers::describe(self, key_of)),
            ("Other traffic", settings::describe_traffic(self)),
            ("Monitoring", operation::describe(self)),
        ];
        let mut lines = settings::describe(self);
        for (heading, entries) in sections.into_iter().filter(|(_, entries)| !entries.is_empty()) {
            lines.push(format!("\n{heading}"));
            lines.extend(entries.iter().map(|entry| format!("  {entry}")));
        }
        lines.push(format!("\n{}\n", settings::describe_the_rest(self)));
        lines.join("\n")
    }
}

/// One byte more than the limit is read, so that [`Policy::parse`] can refuse the file.
fn contents(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::unreadable(path, &error))?;
    Ok(bytes)
}

fn read(text: &str, folder: &Path) -> Parsed<Policy> {
    let document = syntax::parse(text)?;
    // A newer file has keys that are unknown here, so its version is the fault to report.
    settings::check_version(&Table::root(&document))?;
    let top = Table::root(&document).only(&[&SETTINGS[..], &SECTIONS].concat())?;

    let mut policy = Policy::empty();
    settings::read(&top, &mut policy)?;
    operation::read(&top, folder, &mut policy)?;
    peers::read(&top, folder, &mut policy)?;
    policy.streams = streams::read(&top, &policy.peers)?;
    let mut flows = flows::Flows::default();
    policy.mms = mms::read(&top, &policy.peers, &mut flows)?;
    policy.dnp3 = dnp3::read(&top, &policy.peers, &mut flows)?;
    policy.ip = ip::read(&top, &mut flows)?;
    policy.ethertypes = ethertype::read(&top)?;
    policy.aggregators = aggregator::read(&top)?;
    policy.serial = serial::read(&top, folder, &policy.peers)?;
    // Last, so that a `version` that has slipped into a table is reported as that.
    settings::need_version(&top)?;
    Ok(policy)
}
