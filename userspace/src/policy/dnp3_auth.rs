//! The keys of `[[dnp3]]` that tune `authenticate` and `broadcast`.

use std::net::IpAddr;

use super::error::Parsed;
use super::table::Table;
use super::values;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct AuthSettings {
    /// Where the master sends its UDP broadcasts, besides 255.255.255.255 or ff02::1.
    pub broadcast_ip: Option<IpAddr>,
}

pub(super) const KEYS: &[&str] = &["broadcast_ip"];

pub(super) fn read(table: &Table) -> Parsed<AuthSettings> {
    Ok(AuthSettings { broadcast_ip: table.get("broadcast_ip", values::ip)? })
}
