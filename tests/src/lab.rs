//! Builds a test's topology, and removes it however the test ends.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{self, Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};

use crate::appliance::{Bay, Pair};
use crate::environment::{baywall, binary, cannot_run};
use crate::folder::Folder;
use crate::net::{Interface, Namespace, Switch};
use crate::process::Run;
use crate::sys;
use crate::wait::eventually;

/// Each lab keeps several processes busy, so few run at once.
const MOST_LABS: usize = 2;
/// Leaves room for a sealed frame of full size.
const SWITCH_MTU: u32 = 1600;

/// Reads the lab's namespaces until its input closes, which happens even if the tests are killed.
/// Then it ends what still runs in them, and removes them and the lab's folder.
const JANITOR: &str = r#"
    for namespace in $(cat); do
        ip netns pids "$namespace" | grep -vx "$PPID" | xargs -r kill -KILL
        ip netns delete "$namespace"
    done
    rm -rf "$0"
"#;

static RUNNING: Mutex<usize> = Mutex::new(0);
static ONE_ENDED: Condvar = Condvar::new();

/// One test's namespaces and files. Make it first, with [`lab!`](crate::lab), so it is dropped last.
pub struct Lab {
    /// The number of queues of each veth made from now on.
    pub queues: usize,
    /// Holds its policies and keys, and is its `$BAYWALL_RUN_DIR`.
    pub folder: Folder,
    janitor: Child,
}

impl Lab {
    /// Waits its turn. `None` if this user cannot make namespaces.
    pub fn new() -> Option<Lab> {
        Lab::among(MOST_LABS)
    }

    /// The same, where up to `most` labs may stand at once.
    pub fn among(most: usize) -> Option<Lab> {
        if !sys::is_root() {
            cannot_run("network namespaces need root");
            return None;
        }
        // Build it now, rather than in the middle of something that a test waits for.
        binary();
        let folder = Folder::new();
        let mut janitor = Command::new("sh");
        janitor.args(["-c", JANITOR]).arg(folder.path("")).stdin(Stdio::piped());
        // A group of its own keeps Ctrl-C from it.
        let janitor = janitor.process_group(0).spawn().expect("sh starts");
        let running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
        let running = ONE_ENDED.wait_while(running, |running| *running >= most);
        *running.unwrap_or_else(PoisonError::into_inner) += 1;
        Some(Lab { queues: 1, folder, janitor })
    }

    /// One appliance, named `a`, with a host on each port.
    pub fn bay(&self) -> Bay {
        self.build_bay("a", Vec::new(), |port| self.host(port))
    }

    /// Appliances `a` and `b`, each the other's peer, with a switch between them.
    pub fn pair(&self) -> Pair {
        let ([a, b], switch) = self.group(["a", "b"]);
        Pair { a, b, switch }
    }

    /// Appliances on one switch. Each has all the others as peers, with a key file for each two.
    pub fn group<const N: usize>(&self, names: [&str; N]) -> ([Bay; N], Switch) {
        let switch = self.switch();
        let bays = names.map(|name| {
            let peers = names.iter().filter(|&&peer| peer != name).map(|&peer| {
                let key_file = self.key(&format!("{}-{}.key", name.min(peer), name.max(peer)));
                (peer.to_owned(), key_file)
            });
            self.build_bay(name, peers.collect(), |port| self.plug(&switch, port))
        });
        (bays, switch)
    }

    /// An empty namespace. IPv6 is off until an address is added, so that nothing chatters.
    pub fn namespace(&self) -> Namespace {
        let name = format!("bwt-{}-{}", process::id(), next_number());
        writeln!(self.janitor.stdin.as_ref().expect("stdin is piped"), "{name}").expect("sh reads");
        Command::new("ip").args(["netns", "add", &name]).succeed();
        let namespace = Namespace { name };
        namespace.sysctl("ipv6/conf/default/disable_ipv6", "1");
        namespace.interface("lo").set("up");
        namespace
    }

    /// Makes `port`, cabled to a new host with no address, and returns the host's end.
    pub fn host(&self, port: &Interface) -> Interface {
        let host = self.namespace().interface("eth0");
        self.cable(&host, port);
        host
    }

    /// A switch that passes on every frame untouched, link-local multicast included.
    pub fn switch(&self) -> Switch {
        let namespace = self.namespace();
        for table in ["arptables", "iptables", "ip6tables"] {
            namespace.sysctl(&format!("bridge/bridge-nf-call-{table}"), "0");
        }
        namespace.run("ip link add br0 up type bridge mcast_snooping 0 group_fwd_mask 0xfff8");
        Switch { namespace }
    }

    /// Makes `port`, cabled to a new port of the switch, and returns the switch's end.
    pub fn plug(&self, switch: &Switch, port: &Interface) -> Interface {
        let ours = switch.namespace.interface(&format!("port{}", next_number()));
        self.cable(&ours, port);
        ours.set(&format!("mtu {SWITCH_MTU} master br0"));
        // Tests send from one address on both sides, which would mislead a learning bridge.
        ours.set("type bridge_slave learning off");
        ours
    }

    /// A new host on the switch.
    pub fn host_on(&self, switch: &Switch) -> Interface {
        let host = self.namespace().interface("eth0");
        self.plug(switch, &host);
        behave_like_a_wire(&host);
        host
    }

    /// Makes a veth pair. `port` is left as the kernel made it, for an appliance to set up.
    pub fn cable(&self, ours: &Interface, port: &Interface) {
        let queues = format!("numtxqueues {0} numrxqueues {0}", self.queues);
        let peer = format!("name {} {queues} netns {}", port.name, port.namespace.name);
        ours.namespace.run(&format!("ip link add {} {queues} type veth peer {peer}", ours.name));
        behave_like_a_wire(ours);
        ours.set("up");
        port.set("up");
        for end in [ours, port] {
            eventually("the link is up", || end.details()["operstate"] == "UP");
        }
    }

    /// The path of a key file, which `baywall keygen` makes on first use.
    pub fn key(&self, name: &str) -> String {
        let path = self.folder.path(name);
        if !fs::exists(&path).unwrap_or(false) {
            baywall(&["keygen", &path]).succeed();
        }
        path
    }

    fn build_bay(
        &self,
        name: &str,
        peers: Vec<(String, String)>,
        connect_outside: impl FnOnce(&Interface) -> Interface,
    ) -> Bay {
        let namespace = self.namespace();
        let ports = ["in0", "out0"].map(|port| namespace.interface(port));
        let (inside, outside) = (self.host(&ports[0]), connect_outside(&ports[1]));
        let (name, folder) = (name.to_owned(), self.folder.path("").into());
        Bay { name, namespace, ports, inside, outside, peers, folder }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        // `wait` closes its input first.
        let _ = self.janitor.wait();
        *RUNNING.lock().unwrap_or_else(PoisonError::into_inner) -= 1;
        ONE_ENDED.notify_one();
    }
}

/// Switches off the short cuts that veth takes when it expects a Linux stack at the far end.
fn behave_like_a_wire(end: &Interface) {
    // gro: without the NAPI that it brings, a native XDP redirect to this end is lost.
    // tx: checksums would be left unfinished, and TCP segments uncut.
    // txvlan, stag: a bridge would pass a tag beside the frame, where XDP cannot see it.
    end.offload("gro on tx off txvlan off tx-vlan-stag-hw-insert off");
}

fn next_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
