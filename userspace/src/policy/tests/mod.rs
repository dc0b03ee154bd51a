//! The reader's tests, by what they expect of it.

mod accepted;
mod account;
mod files;
mod mutation;
mod refused;

use super::*;

const EVERY_KEY: &str = include_str!("every_key.toml");

const PEER: &str = "[[peer]]\nname = 'east'\nkey_file = 'east.key'\n";
const GOOSE: &str = "[[goose]]\ndestination = '01:0c:cd:01:00:01'\nappid = 1\n";
const MMS: &str = "[[mms]]\nclient.ip = '198.18.0.1'\nserver.ip = '198.18.0.2'\n";
const DNP3: &str = "[[dnp3]]\nmaster = { ip = '198.18.0.1', address = 1 }\n\
                    outstation = { ip = '198.18.0.2', address = 2 }\n";
const IP: &str = "[[ip]]\nserver.ip = '198.18.0.2'\n";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Policy, Error> {
    Policy::parse(bytes.as_ref(), Path::new("/site/bay.toml"))
}

/// The policy that `body` gives after a first line with the version.
#[track_caller]
fn policy(body: &str) -> Policy {
    parse(format!("version = 1\n{body}")).unwrap_or_else(|error| panic!("{error}"))
}

/// [`EVERY_KEY`] with one piece of text changed.
#[track_caller]
fn edited(old: &str, new: &str) -> String {
    assert!(EVERY_KEY.contains(old), "no {old} to change");
    EVERY_KEY.replacen(old, new, 1)
}
