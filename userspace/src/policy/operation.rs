//! `[log]`, `[metrics]` and `[control]`: how a running appliance is watched.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};

use super::error::Parsed;
use super::table::{Table, Value};
use super::{Policy, values};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogSettings {
    /// Gets every event as a line of JSON.
    pub file: Option<PathBuf>,
    /// The socket of the syslog daemon, which gets the same lines.
    pub syslog: Option<PathBuf>,
    pub denied_pcap: Option<PathBuf>,
    /// The most bytes in that file and its predecessor together.
    pub denied_pcap_bytes: u64,
}

pub(super) const LOG: LogSettings =
    LogSettings { file: None, syslog: None, denied_pcap: None, denied_pcap_bytes: 16_000_000 };
const LISTEN: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9650));
const SYSLOG: &str = "/dev/log";

pub(super) fn read(top: &Table, folder: &Path, policy: &mut Policy) -> Parsed<()> {
    policy.log = top.get("log", |value| log(value, folder))?.unwrap_or(LOG);
    policy.metrics = top.get("metrics", |value| {
        Ok(value.table(&["listen"])?.get("listen", listen)?.unwrap_or(LISTEN))
    })?;
    policy.control_group = top.get("control", |value| {
        let group = value.table(&["group"])?.need("group", "\"baywall\"")?;
        values::label(group, group.text()?, 255)
    })?;
    Ok(())
}

pub(super) fn describe(policy: &Policy) -> Vec<String> {
    let log = &policy.log;
    let lines = [
        log.file.as_ref().map(|path| format!("Events go to {}.", path.display())),
        log.syslog.as_ref().map(|path| format!("Events go to syslog at {}.", path.display())),
        log.denied_pcap.as_ref().map(|path| {
            format!(
                "Denied frames go to {}, up to {} bytes.",
                path.display(),
                log.denied_pcap_bytes
            )
        }),
        policy.metrics.map(|address| format!("Metrics are served at http://{address}/metrics.")),
        policy
            .control_group
            .as_ref()
            .map(|group| format!("The group {group} may run `baywall status`.")),
    ];
    lines.into_iter().flatten().collect()
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    if let Some(address) = policy.metrics.filter(|address| !address.ip().is_loopback()) {
        warnings.push(format!(
            "metrics on {address} can be read, with no password, by whoever reaches that address"
        ));
    }
}

fn log(value: Value, folder: &Path) -> Parsed<LogSettings> {
    let table = value.table(&["file", "syslog", "denied_pcap", "denied_pcap_bytes"])?;
    let syslog = |value: Value| match value.text() {
        Ok(path) if path.contains('/') => values::path(value, folder).map(Some),
        _ => Ok(value.flag()?.then(|| SYSLOG.into())),
    };
    Ok(LogSettings {
        file: table.get("file", |v| values::path(v, folder))?,
        syslog: table.get("syslog", syslog)?.flatten(),
        denied_pcap: table.get("denied_pcap", |v| values::path(v, folder))?,
        denied_pcap_bytes: table
            .get("denied_pcap_bytes", |v| v.number(10_000..=u32::MAX))?
            .map_or(LOG.denied_pcap_bytes, u64::from),
    })
}

fn listen(value: Value) -> Parsed<SocketAddr> {
    let address = value.text()?.parse();
    address.map_err(|_| {
        value.must_be("an IP address and a port", format!("write it like \"{LISTEN}\""))
    })
}
