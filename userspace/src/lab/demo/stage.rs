//! What a scene plays on: the network, two running appliances, and the devices behind them.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use baywall_common::Class;

use super::devices::{Devices, Timetable};
use super::network::{Network, Node};
use super::process::{Daemon, output};
use crate::engine::class_of;
use crate::io::packet::{PacketSocket, Ring};
use crate::io::signals;
use crate::lab::bench::{Bench, Measurement, Storm};
use crate::report::Report;

/// How long anything may take that should take a moment. The machine may be busy.
pub const PATIENCE: Duration = Duration::from_secs(30);
const BAYS: [Node; 2] = [Node::Bay1, Node::Bay2];
const KEY_FILE: &str = "bay1-bay2.key";

/// The tables of bay1's and bay2's policies, after `[ports]` and the `[[peer]]` for the other.
pub type Rules = [String; 2];

/// Dropping it stops the appliances, then removes the network and the files.
pub struct Stage {
    pub devices: Devices,
    rules: Rules,
    appliances: Vec<Daemon>,
    _network: Network,
    folder: Folder,
}

impl Stage {
    pub fn build() -> Result<Stage> {
        let folder = Folder::new()?;
        let (devices, rules, appliances) = Default::default();
        let stage = Stage { devices, rules, appliances, _network: Network::build()?, folder };
        output(Command::new(std::env::current_exe()?).arg("keygen").arg(stage.file(KEY_FILE)))?;
        Ok(stage)
    }

    /// Starts the appliances or reloads them, and returns once both are ready.
    pub fn set(&mut self, rules: Rules) -> Result<()> {
        let is_running = !self.appliances.is_empty();
        if is_running && rules == self.rules {
            return Ok(());
        }
        for (bay, rules) in BAYS.into_iter().zip(&rules) {
            if !is_running {
                self.start(bay, rules)?;
            } else if let Some(refusal) = self.reload(bay, rules)? {
                bail!("{} refused its policy: {refusal}", bay.name());
            }
        }
        self.rules = rules;
        self.wait_for("both appliances to be ready", |stage| {
            // `status` fails until the appliance listens.
            let is_ready = |bay| stage.status(bay).is_ok_and(|status| status.ready == Some(true));
            Ok(BAYS.into_iter().all(is_ready).then_some(()))
        })
    }

    /// Gives an appliance new rules and a SIGHUP. Returns its reason, if it refuses them.
    pub fn reload(&mut self, bay: Node, rules: &str) -> Result<Option<String>> {
        let state = |stage: &Stage| {
            let appliance = stage.status(bay)?.appliance.context("the status is incomplete")?;
            anyhow::Ok((appliance.reloads, appliance.reload_error))
        };
        let before = state(self)?;
        self.write_policy(bay, rules)?;
        self.appliances[usize::from(bay != BAYS[0])].hang_up()?;
        self.wait_for("a reload", |stage| {
            Ok(Some(state(stage)?).filter(|now| *now != before).map(|(_, refusal)| refusal))
        })
    }

    /// Sends `what`, and waits until an appliance has denied it for `reason`.
    pub fn check_stopped(
        &mut self,
        bay: Node,
        what: &str,
        reason: &str,
        send: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        let count = |stage: &Stage| anyhow::Ok(stage.status(bay)?.denied.get(reason).copied());
        let before = count(self)?;
        send()?;
        self.wait_for(&format!("{} to count {reason}", bay.name()), |stage| {
            Ok((count(stage)? > before).then_some(()))
        })?;
        super::check(
            true,
            &format!("{:33} stopped by {} ({reason})", format!("{what}:"), bay.name()),
        )
    }

    /// The next frame of a class that a socket hears.
    pub fn next(&mut self, socket: &PacketSocket, class: Class) -> Result<Vec<u8>> {
        self.wait_for(&format!("a {} frame", class.name()), |_| {
            Ok(heard(socket).find(|frame| class_of(frame) == class))
        })
    }

    /// What `baywall status` says of an appliance.
    pub fn status(&self, bay: Node) -> Result<Report> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("status").arg(self.policy(bay)).arg("--json");
        let json = output(command.env("BAYWALL_RUN_DIR", &self.folder.0))?;
        serde_json::from_slice(&json).context("cannot read the status")
    }

    /// Asks `probe` until it has an answer. Fails if an appliance stops, or on Ctrl-C.
    pub fn wait_for<T>(
        &mut self,
        what: &str,
        mut probe: impl FnMut(&Stage) -> Result<Option<T>>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            ensure!(!signals::stopping(), "interrupted");
            self.appliances.iter_mut().try_for_each(Daemon::ensure_running)?;
            if let Some(answer) = probe(self)? {
                return Ok(answer);
            }
            ensure!(start.elapsed() < PATIENCE, "waited in vain for {what}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// The end of each appliance's log, to explain a failure.
    pub fn logs(&self) -> String {
        self.appliances.iter().map(Daemon::last_words).collect()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.0.join(name)
    }

    fn policy(&self, bay: Node) -> PathBuf {
        self.file(&format!("{}.toml", bay.name()))
    }

    /// Without `lan`, a scene with DNP3 rules at one end would leave the other waiting for keys.
    fn write_policy(&self, bay: Node, rules: &str) -> Result<()> {
        let (name, peer) = (bay.name(), BAYS[usize::from(bay == BAYS[0])].name());
        let policy = format!(
            "version = 1\nname = {name:?}\n\
             [ports]\ninside = \"inside\"\noutside = \"outside\"\n\
             [[peer]]\nname = {peer:?}\nkey_file = {KEY_FILE:?}\nlan = true\n{rules}"
        );
        Ok(fs::write(self.policy(bay), policy)?)
    }

    fn start(&mut self, bay: Node, rules: &str) -> Result<()> {
        self.write_policy(bay, rules)?;
        let name = bay.name();
        // `ip netns exec` becomes the command, so the child's id is the appliance's.
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &bay.namespace()]).arg(std::env::current_exe()?);
        command.arg("run").arg(self.policy(bay)).env("BAYWALL_RUN_DIR", &self.folder.0);
        let log = self.file(&format!("{name}.log"));
        self.appliances.push(Daemon::start(name, &mut command, &log)?);
        Ok(())
    }
}

/// Sends frames from the publisher, and times them at the subscriber.
pub fn measure(frames: Timetable, storm: Option<Storm>) -> Result<Measurement> {
    let tx = Node::Publisher.port("eth0").open(PacketSocket::open_send_only)?;
    let rx = Node::Subscriber.port("eth0").open(Ring::open)?;
    let bench = Bench { tx: &tx, rx, budget: super::BUDGET, storm, activity: None };
    let measurement = bench.measure(&mut frames.into_iter())?;
    ensure!(!signals::stopping(), "interrupted");
    Ok(measurement)
}

/// The frames that wait in a socket.
pub fn heard(socket: &PacketSocket) -> impl Iterator<Item = Vec<u8>> {
    let mut buffer = [0; 2048];
    std::iter::from_fn(move || socket.receive(&mut buffer).ok()?.map(|end| buffer[..end].to_vec()))
}

/// A private temporary folder, removed when dropped.
struct Folder(PathBuf);

impl Folder {
    fn new() -> Result<Folder> {
        let name = format!("baywall-{}-{:08x}", std::process::id(), getrandom::u32()?);
        let path = std::env::temp_dir().join(name);
        let made = DirBuilder::new().mode(0o700).create(&path);
        made.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Folder(path))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let removed = fs::remove_dir_all(&self.0);
        if let Err(error) = removed.with_context(|| format!("cannot remove {}", self.0.display())) {
            super::warn(&error);
        }
    }
}
