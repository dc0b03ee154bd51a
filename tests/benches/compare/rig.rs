//! Loading a path, and counting or timing what comes out.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use baywall_tests::{Interface, Namespace, Process, Run, binary};
use serde_json::Value;

use crate::path::Path;

/// Queues fill, and the scheduler settles, before counting begins.
const WARM_UP: Duration = Duration::from_millis(60);
/// A generator stops by itself after this many seconds.
const LONGEST: u64 = 120;

/// A packet socket that loops a capture.
pub struct Sender(Process);

pub struct Sent {
    pub frames: u64,
    pub per_second: f64,
}

/// `baywall bench`, sending a capture across a path.
pub struct Timer(Process);

/// Counts the frames of one EtherType that a path delivers.
pub struct Counter<'a>(&'a Namespace);

/// Starts a command of userspace/examples/rig.rs, and waits until it runs.
pub fn start(namespace: &Namespace, line: &str) -> Process {
    start_on(None, namespace, line)
}

/// The same, on one CPU if it is given.
pub fn start_on(cpu: Option<usize>, namespace: &Namespace, line: &str) -> Process {
    let rig = env::var_os("BAYWALL_RIG").expect("cargo xtask bench sets BAYWALL_RIG");
    let mut command = namespace.command(if cpu.is_some() { "taskset".as_ref() } else { &*rig });
    if let Some(cpu) = cpu {
        command.arg("--cpu-list").arg(cpu.to_string()).arg(&rig);
    }
    let mut process = command.args(line.split_whitespace()).start();
    assert_eq!(process.line(), "ready");
    process
}

impl Sender {
    /// At a rate of 0, as fast as it can.
    pub fn start(from: &Interface, capture: &str, rate: f64, cpu: Option<usize>) -> Sender {
        let line = format!("send {} {capture} {rate:.0} {LONGEST}", from.name);
        Sender(start_on(cpu, &from.namespace, &line))
    }

    /// After a stall it sends all that it owes, as a device that kept its own time would have.
    pub fn steady(from: &Interface, capture: &str, rate: f64) -> Sender {
        let line = format!("send {} {capture} {rate:.0} {LONGEST} --catch-up", from.name);
        Sender(start(&from.namespace, &line))
    }

    /// At the same average rate, with sleeps only between bursts.
    pub fn bursts(from: &Interface, capture: &str, rate: f64, burst: usize, cpu: usize) -> Sender {
        let line = format!("send {} {capture} {rate:.0} {LONGEST} --burst {burst}", from.name);
        Sender(start_on(Some(cpu), &from.namespace, &line))
    }

    pub fn stop(mut self) -> Sent {
        let output = self.0.wait().exited(0).stdout;
        let (frames, seconds) = output.trim().split_once(' ').expect("a count and a time");
        let (frames, seconds): (u64, f64) = (frames.parse().unwrap(), seconds.parse().unwrap());
        Sent { frames, per_second: frames as f64 / seconds }
    }
}

impl Timer {
    pub fn start(path: &Path, capture: &str) -> Timer {
        Timer::with(Command::new(binary()), path, capture)
    }

    /// For use beside other senders. It has real-time priority, so that none of them can come
    /// between its reading the clock and its sending a frame.
    pub fn in_a_crowd(path: &Path, capture: &str) -> Timer {
        let mut command = Command::new("chrt");
        command.args(["--fifo", "1"]).arg(binary());
        Timer::with(command, path, capture)
    }

    pub fn report(mut self) -> Value {
        self.0.wait_up_to(Duration::from_secs(LONGEST)).exited(0).json()
    }

    fn with(mut baywall: Command, path: &Path, capture: &str) -> Timer {
        let (tx, rx) = (path.tx.to_string(), path.rx.to_string());
        Timer(baywall.args(["bench", capture, "--json", "--tx", &tx, "--rx", &rx]).start())
    }
}

impl Counter<'_> {
    pub fn new(path: &Path, ethertype: u16) -> Counter<'_> {
        let rules = format!(
            "flush ruleset
            table netdev sink {{
                chain count {{
                    type filter hook ingress device {} priority 0
                    ether type {ethertype:#x} counter drop
                }}
            }}\n",
            path.rx.name
        );
        path.rx.namespace.run(&format!("nft -f {}", path.lab.folder.write("count.nft", rules)));
        Counter(&path.rx.namespace)
    }

    pub fn read(&self) -> u64 {
        let rules = self.0.run("nft list ruleset");
        let mut words = rules.split_whitespace().skip_while(|word| *word != "packets");
        words.nth(1).and_then(|count| count.parse().ok()).expect("a packet count")
    }
}

/// The frames that an interface has taken from its cable, whatever became of them.
pub fn received(interface: &Interface) -> u64 {
    let table = interface.namespace.enter(|| fs::read_to_string("/proc/thread-self/net/dev"));
    let (table, label) = (table.expect("/proc is mounted"), format!("{}:", interface.name));
    let line = table.lines().find_map(|line| line.trim_start().strip_prefix(&label));
    line.and_then(|line| line.split_whitespace().nth(1)?.parse().ok()).expect("a packet count")
}

/// A count of frames, once it has stopped rising.
pub fn settled(read: impl Fn() -> u64) -> u64 {
    loop {
        let count = read();
        thread::sleep(Duration::from_millis(20));
        if read() == count {
            return count;
        }
    }
}

/// The frames a second that reach an interface, under a load that has just begun.
pub fn arrival_rate(interface: &Interface, duration: Duration) -> f64 {
    thread::sleep(WARM_UP);
    let (before, start) = (received(interface), Instant::now());
    thread::sleep(duration);
    let frames = received(interface) - before;
    frames as f64 / start.elapsed().as_secs_f64()
}

/// The most that a path delivers. A flood takes cores from it and makes it do work that is then
/// dropped, so gentler rates are tried too. `load` starts senders for a rate.
pub fn peak(path: &Path, duration: Duration, load: impl Fn(f64) -> Vec<Sender>) -> f64 {
    let delivered = |offered| {
        let _senders = load(offered);
        arrival_rate(&path.rx, duration)
    };
    let mut best = delivered(0.0);
    for _ in 0..8 {
        let offered = best.max(10_000.0) * 1.25;
        let rate = delivered(offered);
        best = best.max(rate);
        if rate < 0.95 * offered {
            break;
        }
    }
    best
}

pub fn number(report: &Value, pointer: &str) -> f64 {
    report.pointer(pointer).and_then(Value::as_f64).unwrap_or_else(|| panic!("no {pointer}"))
}
