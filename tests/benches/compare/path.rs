//! What lies between the sending host and the receiving host.
//!
//! ```text
//! tx ── in0 [box] out0 ── rx              tx ── in0 [box] out0 ══ out0 [box] in0 ── rx
//! ```

use std::time::Duration;
use std::{fmt, fs, thread};

use baywall_tests::frames::{GOOSE, Stream, mac_text};
use baywall_tests::{Appliance, Interface, Lab, Pair, Process, cpus_for_two_queues, eventually};

use crate::{rig, tunnels};

/// Leaves every tunnel room for a full frame, so that none has to fragment.
const LINK_MTU: u32 = 1700;
/// The rate limit still runs for every frame, and never bites.
pub const UNLIMITED: &str = "max_rate = 100000000";

/// One box.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Single {
    Cable,
    Bridge,
    Nftables,
    NftablesIngress,
    Redirect,
    BareSleeping,
    Baywall,
    /// Its rules name each stream's reference, as learned ones do, so frames go through userspace.
    Supervising,
}

/// Two boxes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Double {
    Bridges,
    BareSleeping,
    BareSpinning,
    Gcm,
    Gmac,
    GcmBusy,
    OpenVpn,
    WireGuard,
}

pub const TUNNELS: [Double; 2] = [Double::OpenVpn, Double::WireGuard];

/// A path that is known to deliver. Dropping it removes all of it.
pub struct Path {
    pub tx: Interface,
    pub rx: Interface,
    /// The far end of the sender's cable.
    pub first_port: Interface,
    /// The switch's ports towards the first box and the second, if the link has a switch.
    pub switch_ports: Option<[Interface; 2]>,
    pub appliances: Vec<Appliance>,
    pub helpers: Vec<Process>,
    pub lab: Lab,
}

/// What a path must carry.
#[derive(Default)]
pub struct Load<'a> {
    pub streams: &'a [Stream],
    /// More of baywall's policy: keys for the top, and tables for the end.
    pub settings: &'a str,
    pub rules: &'a str,
    pub has_switch: bool,
    pub has_two_queues: bool,
}

impl<'a> Load<'a> {
    pub fn of(streams: &'a [Stream]) -> Load<'a> {
        Load { streams, ..Load::default() }
    }

    fn policy(&self, keys: impl Fn(&Stream) -> String) -> String {
        let rule = |stream: &Stream| stream.rule(&format!("{UNLIMITED}\n{}", keys(stream)));
        let streams: String = self.streams.iter().map(rule).collect();
        format!("{}\n{streams}{}", self.settings, self.rules)
    }

    fn lab(&self) -> Lab {
        let mut lab = Lab::among(usize::MAX).expect("the benchmark needs root");
        lab.queues = if self.has_two_queues { 2 } else { 1 };
        lab
    }
}

impl Single {
    pub fn build(self, load: &Load) -> Path {
        let lab = load.lab();
        if self == Single::Cable {
            let rx = lab.namespace().interface("eth0");
            let tx = lab.host(&rx);
            rx.offload("gro on");
            return Path::new(lab, [&tx, &rx, &rx]).proven(load);
        }
        let bay = lab.bay();
        let mut path = Path::new(lab, [&bay.inside, &bay.ports[0], &bay.outside]);
        match self {
            Single::Baywall => path.appliances.push(bay.start(&load.policy(|_| String::new()))),
            Single::Supervising => path.appliances.push(bay.start(&load.policy(reference_key))),
            Single::Redirect => path.helpers.push(rig::start(&bay.namespace, "redirect in0 out0")),
            Single::BareSleeping => {
                path.helpers.push(rig::start(&bay.namespace, "forward in0 out0"))
            }
            _ => bridge(&bay.ports),
        }
        if let Some(rules) = self.nftables(load.streams) {
            bay.namespace.run(&format!("nft -f {}", path.lab.folder.write("allow.nft", rules)));
        }
        path.proven(load)
    }

    /// One hashed look-up of destination and APPID, and a count of the drops. It limits no rate.
    fn nftables(self, streams: &[Stream]) -> Option<String> {
        let (family, hook) = match self {
            Single::Nftables => ("bridge", "prerouting"),
            Single::NftablesIngress => ("netdev", "ingress device in0"),
            _ => return None,
        };
        let element =
            |stream: &Stream| format!("{} . {}", mac_text(stream.destination), stream.appid);
        let elements = streams.iter().map(element).collect::<Vec<_>>().join(", ");
        Some(format!(
            "table {family} allow {{
                set goose {{ typeof ether daddr . @ll,112,16; elements = {{ {elements} }}; }}
                chain check {{
                    type filter hook {hook} priority 0
                    ether type 0x88b8 ether daddr . @ll,112,16 @goose accept
                    counter drop
                }}
            }}\n"
        ))
    }
}

impl Double {
    pub fn build(self, load: &Load) -> Path {
        let lab = load.lab();
        let pair = lab.pair();
        if !load.has_switch {
            join_directly(&lab, &pair);
        }
        let mut path = Path::new(lab, [&pair.a.inside, &pair.a.ports[0], &pair.b.inside]);
        path.switch_ports =
            load.has_switch.then(|| [pair.a.outside.clone(), pair.b.outside.clone()]);
        let bays = [&pair.a, &pair.b];
        let bare = |cpu, flags| {
            bays.map(|bay| rig::start_on(cpu, &bay.namespace, &format!("forward in0 out0 {flags}")))
        };
        // Spinners take turns on one core, and leave the other to the sender.
        let [_, spinning] = cpus_for_two_queues().expect("two cores");
        let sealed = |top: &str, mode| {
            pair.start(&format!("{top}\n{}", load.policy(|_| format!("protect = '{mode}'"))))
        };
        match self {
            Double::Bridges => bays.iter().for_each(|bay| bridge(&bay.ports)),
            Double::BareSleeping => path.helpers.extend(bare(None, "")),
            Double::BareSpinning => path.helpers.extend(bare(Some(spinning), "--spin")),
            Double::Gcm => path.appliances.extend(sealed("", "gcm")),
            Double::Gmac => path.appliances.extend(sealed("", "gmac")),
            Double::GcmBusy => {
                let top = format!("ports.poll = 'busy'\nports.cpus = [{spinning}]");
                path.appliances.extend(sealed(&top, "gcm"));
            }
            Double::OpenVpn => path.helpers.extend(tunnels::openvpn(&path.lab, bays)),
            Double::WireGuard => path.helpers.extend(tunnels::wireguard(&path.lab, bays)),
        }
        path.proven(load)
    }
}

impl Path {
    /// The most that `read` gives for any appliance's process id.
    pub fn most(&self, read: impl Fn(u32) -> f64) -> f64 {
        self.appliances.iter().map(|appliance| read(appliance.process.id())).fold(0.0, f64::max)
    }

    fn new(lab: Lab, ports: [&Interface; 3]) -> Path {
        let [tx, first_port, rx] = ports.map(Interface::clone);
        let (switch_ports, appliances, helpers) = Default::default();
        Path { tx, rx, first_port, switch_ports, appliances, helpers, lab }
    }

    /// Waits until a frame crosses unchanged, since most measurements only count frames.
    fn proven(self, load: &Load) -> Path {
        if let Some(stream) = load.streams.last() {
            let (near, far, frame) = (self.tx.tap(), self.rx.tap(), stream.frame(0));
            eventually("a frame crosses the path", || {
                near.send(&frame);
                thread::sleep(Duration::from_millis(20));
                far.drain().contains(&frame)
            });
        }
        self
    }
}

/// Joins two interfaces of one namespace.
pub fn bridge([one, other]: &[Interface; 2]) {
    for table in ["arptables", "iptables", "ip6tables"] {
        one.namespace.sysctl(&format!("bridge/bridge-nf-call-{table}"), "0");
    }
    one.namespace.run("ip link add br0 up type bridge mcast_snooping 0");
    // NAPI, as under XDP, and as on any NIC.
    one.offload("gro on");
    one.set("master br0");
    other.set("master br0 up");
}

/// A field of a process's status, such as `VmRSS`, in units of 1,024 bytes.
pub fn memory(process: u32, field: &str) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    line.split_whitespace().nth(1)?.parse().ok()
}

/// The nanoseconds that a process's threads have spent on a core.
pub fn run_time(process: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{process}/task")).expect("the process runs");
    let read = |thread: fs::DirEntry| {
        let line =
            fs::read_to_string(thread.path().join("schedstat")).expect("scheduler statistics");
        line.split(' ').next().and_then(|time| time.parse::<f64>().ok()).expect("a run time")
    };
    threads.flatten().map(read).sum()
}

/// The line of a rule that names the stream's gocbRef or svID.
pub fn reference_key(stream: &Stream) -> String {
    let key = if stream.ethertype == GOOSE { "gocb_ref" } else { "sv_id" };
    format!("{key} = {:?}", stream.reference)
}

/// A switch's own cost would draw every ratio towards one.
fn join_directly(lab: &Lab, pair: &Pair) {
    let ends = [&pair.a, &pair.b].map(|bay| &bay.ports[1]);
    for end in ends {
        end.namespace.run(&format!("ip link delete {}", end.name));
    }
    lab.cable(ends[0], ends[1]);
    for end in ends {
        end.set(&format!("mtu {LINK_MTU}"));
        // As the kernel makes a veth: the tunnels get their checksums offloaded.
        end.offload("tx on gro off");
    }
}

impl fmt::Display for Single {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Single::Cable => "bare cable",
            Single::Bridge => "Linux bridge",
            Single::Nftables => "nftables bridge",
            Single::NftablesIngress => "nftables at ingress",
            Single::Redirect => "bare XDP redirect",
            Single::BareSleeping => "bare AF_XDP forwarder",
            Single::Baywall => "baywall",
            Single::Supervising => "baywall, one box, supervising",
        })
    }
}

impl fmt::Display for Double {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Double::Bridges => "Linux bridges",
            Double::BareSleeping => "bare AF_XDP pair",
            Double::BareSpinning => "bare AF_XDP pair, spinning",
            Double::Gcm => "baywall pair, GCM",
            Double::Gmac => "baywall pair, GMAC",
            Double::GcmBusy => "baywall pair, GCM, busy",
            Double::OpenVpn => "OpenVPN tap pair",
            Double::WireGuard => "VXLAN over wireguard-go",
        })
    }
}
