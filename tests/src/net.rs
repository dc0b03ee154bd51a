//! Namespaces, their interfaces, and a bridge. All are names: the [`Lab`](crate::Lab) removes them.

use std::ffi::OsStr;
use std::fmt;
use std::fs::{self, File};
use std::panic;
use std::process::Command;
use std::thread;

use serde_json::Value;

use crate::environment::{python, root};
use crate::process::{Process, Run};
use crate::sys;
use crate::tap::Tap;

#[derive(Clone, Debug)]
pub struct Namespace {
    pub name: String,
}

/// One end of a veth pair. A test host is just this: a namespace with one interface.
#[derive(Clone, Debug)]
pub struct Interface {
    pub namespace: Namespace,
    pub name: String,
}

/// A Linux bridge, `br0`, in a namespace of its own.
pub struct Switch {
    pub namespace: Namespace,
}

impl Namespace {
    /// A command that runs inside. Its process id is the program's own.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command line, split at spaces, and returns its output.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a program"));
        // Much quicker than `ip netns exec`, which also remounts /sys.
        self.enter(|| command.args(words).succeed())
    }

    /// Starts `tests/peers/SCRIPT` inside.
    pub fn python(&self, script: &str, arguments: &[&str]) -> Process {
        let script = root().join("tests/peers").join(script);
        self.command(python()).arg("-u").arg(script).args(arguments).start()
    }

    /// Runs `work` on a thread inside. A socket that it opens stays in the namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let file = File::open(format!("/run/netns/{}", self.name)).expect("the namespace exists");
        let inside = || {
            sys::enter(&file).expect("setns");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|e| panic::resume_unwind(e))
    }

    /// Sets `/proc/sys/net/KEY`, if this kernel has it.
    pub fn sysctl(&self, key: &str, value: &str) {
        let path = format!("/proc/sys/net/{key}");
        self.enter(|| {
            if fs::exists(&path).unwrap_or(false) {
                fs::write(&path, value).unwrap_or_else(|error| panic!("{path}: {error}"));
            }
        });
    }

    pub fn interface(&self, name: &str) -> Interface {
        Interface { namespace: self.clone(), name: name.to_owned() }
    }
}

impl Interface {
    pub fn tap(&self) -> Tap {
        Tap::open(self)
    }

    /// Adds an address such as `198.18.0.1/24` or `2001:db8::1/64`, usable at once.
    pub fn add_address(&self, address: &str) {
        let ipv6 = address.contains(':');
        if ipv6 {
            self.namespace.sysctl(&format!("ipv6/conf/{}/accept_dad", self.name), "0");
            self.namespace.sysctl(&format!("ipv6/conf/{}/disable_ipv6", self.name), "0");
        }
        let flags = if ipv6 { "nodad" } else { "" };
        self.namespace.run(&format!("ip address add {address} dev {} {flags}", self.name));
    }

    /// `ip link set`, with settings such as `mtu 1600` or `down`.
    pub fn set(&self, settings: &str) {
        self.namespace.run(&format!("ip link set dev {} {settings}", self.name));
    }

    /// `ethtool -K`, with settings such as `rxvlan off`.
    pub fn offload(&self, settings: &str) {
        self.namespace.run(&format!("ethtool -K {} {settings}", self.name));
    }

    /// Whether `ethtool -k` shows a feature, such as `rx-vlan-offload`, as on.
    pub fn has_offload(&self, feature: &str) -> bool {
        self.ethtool("-k", feature).starts_with("on")
    }

    /// A driver's counter from `ethtool -S`, such as `rx_queue_0_xdp_packets`.
    pub fn statistic(&self, name: &str) -> u64 {
        self.ethtool("-S", name).parse().expect("a counter is a number")
    }

    /// What `ip -details link show` says, with keys such as `mtu`, `promiscuity` and `xdp`.
    pub fn details(&self) -> Value {
        let text = self.namespace.run(&format!("ip -json -details link show dev {}", self.name));
        serde_json::from_str::<Value>(&text).expect("ip prints JSON")[0].take()
    }

    fn ethtool(&self, option: &str, key: &str) -> String {
        let text = self.namespace.run(&format!("ethtool {option} {}", self.name));
        let value = text.lines().find_map(|line| line.trim().strip_prefix(key)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("{self} has no {key}:\n{text}")).to_owned()
    }
}

/// `NETNS/IF`, as `baywall bench` takes it.
impl fmt::Display for Interface {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}/{}", self.namespace.name, self.name)
    }
}

impl Switch {
    /// Stops or resumes all forwarding. Taps on the ports still work, so while the switch is cut,
    /// a test decides which frames cross.
    pub fn forward(&self, forward: bool) {
        self.namespace.interface("br0").set(if forward { "up" } else { "down" });
    }
}
