//! An interface, in this network namespace or a named one.

use std::str::FromStr;
use std::{fmt, fs, io};

use anyhow::{Result, anyhow};

use crate::io::{netns, sys};

/// Written `IF` or `NETNS/IF`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TestPort {
    pub namespace: Option<String>,
    pub interface: String,
}

impl TestPort {
    /// Calls `open` with the interface's index, inside its namespace.
    pub fn open<T: Send>(&self, open: impl FnOnce(u32) -> io::Result<T> + Send) -> Result<T> {
        let work = || open(sys::interface_index(&self.interface)?);
        let (result, needs) = match &self.namespace {
            Some(name) => (netns::within(name, work).flatten(), "CAP_NET_RAW and CAP_SYS_ADMIN"),
            None => (work(), "CAP_NET_RAW"),
        };
        result.map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => anyhow!("{self}: needs root, or {needs}: {error}"),
            _ => anyhow!("{self}: {error}"),
        })
    }

    /// Whether an IPv4 or IPv6 default route leaves by this interface.
    pub fn has_default_route(&self) -> Result<bool> {
        self.open(|_| {
            let table = |name| match fs::read(format!("/proc/thread-self/net/{name}")) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
                other => other.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()),
            };
            Ok(is_default(&self.interface, &table("route")?, &table("ipv6_route")?))
        })
    }
}

impl FromStr for TestPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<TestPort, Self::Err> {
        let (namespace, interface) = match text.split_once('/') {
            Some((namespace, interface)) => (Some(namespace), interface),
            None => (None, text),
        };
        if namespace == Some("") || interface.is_empty() || interface.contains('/') {
            return Err("write an interface as IF or NETNS/IF, such as eth1 or bay/eth1");
        }
        Ok(TestPort { namespace: namespace.map(str::to_owned), interface: interface.to_owned() })
    }
}

impl fmt::Display for TestPort {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(out, "{namespace}/{}", self.interface),
            None => write!(out, "{}", self.interface),
        }
    }
}

/// Reads the kernel's two route tables. Every namespace has unreachable IPv6 defaults on `lo`,
/// which lack the "up" flag.
fn is_default(interface: &str, ipv4: &str, ipv6: &str) -> bool {
    let is_up = |flags: &str| u32::from_str_radix(flags, 16).is_ok_and(|flags| flags & 1 != 0);
    let holds = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, _, _, flags, _, _, _, "00000000", _, _, _]
        | [_, "00", _, _, _, _, _, _, flags, name] => name == interface && is_up(flags),
        _ => false,
    };
    ipv4.lines().chain(ipv6.lines()).any(holds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_written_with_or_without_a_namespace() {
        for text in ["eth1", "bay/eth1"] {
            let port: TestPort = text.parse().unwrap();
            assert_eq!((port.interface.as_str(), port.to_string().as_str()), ("eth1", text));
        }
        for text in ["", "/eth1", "bay/", "a/b/c"] {
            assert!(text.parse::<TestPort>().is_err(), "{text}");
        }
    }

    #[test]
    fn only_a_usable_default_route_counts() {
        let ipv4 = "a\t00000000\t010012C6\t0003\t0\t0\t0\t00000000\t0\t0\t0\n\
                    b\t000012C6\t00000000\t0001\t0\t0\t0\t00FFFFFF\t0\t0\t0\n";
        let any = "0".repeat(32);
        let route = |length, flags, name| {
            format!("{any} {length} {any} 00 {any} 00000400 00000001 00000000 {flags} {name}\n")
        };
        let ipv6 = route("00", "00000003", "c")
            + &route("40", "00000001", "d")
            + &route("00", "00200200", "lo");
        let found = ["a", "b", "c", "d", "lo"].map(|name| is_default(name, ipv4, &ipv6));
        assert_eq!(found, [true, false, true, false, false]);
    }
}
