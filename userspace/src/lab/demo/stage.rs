//! What a scene plays on: the network, two running appliances, and the devices behind them.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::devices::Devices;
use super::network::{Network, Node};
use super::process::{Daemon, output};
use crate::io::packet::{PacketSocket, Ring};
use crate::io::signals;
use crate::lab::bench::{Bench, Frames, Measurement, Storm};
use crate::report::Report;

/// How long anything may take that should take a moment. The machine may be busy.
const PATIENCE: Duration = Duration::from_secs(30);
const BAYS: [Node; 2] = [Node::Bay1, Node::Bay2];
const KEY_FILE: &str = "bay1-bay2.key";

/// What a scene needs before it begins.
#[derive(Clone, Default, PartialEq)]
pub struct Setting {
    /// The tables of bay1's and bay2's policies, after `[ports]` and the `[[peer]]` for the other.
    pub rules: [String; 2],
    /// The end hosts' addresses, as in `(Node::Publisher, "198.18.0.1/24")`.
    pub addresses: Vec<(Node, &'static str)>,
}

/// Dropping it stops the appliances, then removes the network and the files.
pub struct Stage {
    pub devices: Devices,
    setting: Setting,
    appliances: Vec<Daemon>,
    _network: Network,
    folder: Folder,
}

impl Stage {
    pub fn build() -> Result<Stage> {
        let folder = Folder::new()?;
        let (devices, setting, appliances) = Default::default();
        let stage = Stage { devices, setting, appliances, _network: Network::build()?, folder };
        output(Command::new(std::env::current_exe()?).arg("keygen").arg(stage.file(KEY_FILE)))?;
        Ok(stage)
    }

    /// Returns once both appliances are ready. They restart unless the setting is the last one.
    pub fn set(&mut self, setting: Setting) -> Result<()> {
        if !self.appliances.is_empty() && setting == self.setting {
            return Ok(());
        }
        self.appliances.clear();
        for (host, address) in &self.setting.addresses {
            host.ip(&format!("address delete {address} dev eth0"))?;
        }
        for (host, address) in &setting.addresses {
            host.ip(&format!("address add {address} dev eth0"))?;
        }
        for ((bay, peer), rules) in BAYS.into_iter().zip(BAYS.iter().rev()).zip(&setting.rules) {
            self.start(bay, *peer, rules)?;
        }
        self.setting = setting;
        self.wait_for("both appliances to be ready", |stage| {
            // `status` fails until the appliance listens.
            let is_ready = |bay| stage.status(bay).is_ok_and(|status| status.ready == Some(true));
            Ok(BAYS.into_iter().all(is_ready).then_some(()))
        })
    }

    /// What `baywall status` says of an appliance.
    pub fn status(&self, bay: Node) -> Result<Report> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("status").arg(self.policy(bay)).arg("--json");
        let json = output(command.env("BAYWALL_RUN_DIR", &self.folder.0))?;
        serde_json::from_slice(&json).context("cannot read the status")
    }

    /// Sends frames from the publisher, and times them at the subscriber.
    pub fn measure(&self, frames: &mut dyn Frames, storm: Option<Storm>) -> Result<Measurement> {
        let tx = Node::Publisher.port("eth0").open(PacketSocket::open_send_only)?;
        let rx = Node::Subscriber.port("eth0").open(Ring::open)?;
        let measurement = Bench { tx: &tx, rx, budget: super::BUDGET, storm, activity: None }.measure(frames)?;
        ensure!(!signals::stopping(), "interrupted");
        Ok(measurement)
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
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// The end of each appliance's log, to explain a failure.
    pub fn logs(&self) -> String {
        self.appliances.iter().map(Daemon::last_words).collect()
    }

    /// A path in the demo's own folder, where the policies are.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.0.join(name)
    }

    fn policy(&self, bay: Node) -> PathBuf {
        self.file(&format!("{}.toml", bay.name()))
    }

    fn start(&mut self, bay: Node, peer: Node, rules: &str) -> Result<()> {
        let (name, peer) = (bay.name(), peer.name());
        let policy = format!(
            "version = 1\nname = {name:?}\n\
             [ports]\ninside = \"inside\"\noutside = \"outside\"\n\
             [[peer]]\nname = {peer:?}\nkey_file = {KEY_FILE:?}\n{rules}"
        );
        fs::write(self.policy(bay), policy)?;
        // `ip netns exec` becomes the command, so the child's id is the appliance's.
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &bay.namespace()]).arg(std::env::current_exe()?);
        command.arg("run").arg(self.policy(bay)).env("BAYWALL_RUN_DIR", &self.folder.0);
        let log = self.file(&format!("{name}.log"));
        self.appliances.push(Daemon::start(name, &mut command, &log)?);
        Ok(())
    }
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
