//! The running appliance: its ports, threads and control socket.

mod agreement;
mod bridge;
pub mod control;
mod crew;
mod journal;
mod log;
mod metrics;
mod notify;
pub(crate) mod pace;
pub(crate) mod placement;
mod ports;
mod run_dir;
mod serial;
mod server;
mod worker;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use baywall_common::{Nanos, SECOND};

use self::bridge::Bridge;
use self::control::Control;
use self::journal::Journal;
use self::log::Log;
use self::ports::Claim;
use self::serial::Lines;
use self::server::Server;
use crate::engine::Rules;
use crate::io::privileges::{self, Capability};
use crate::io::secrets::{self, OsEntropy};
use crate::io::sys;
use crate::policy::{Policy, Ports};
use crate::record::{Detail, Record};
use crate::report::{self, Report, Timing};
use crate::stage::Setup;
use crate::tally::Tally;

/// An appliance that has passed every check, and has changed nothing yet.
pub struct Plan {
    path: PathBuf,
    rules: Arc<Rules>,
    control: Control,
    claims: Option<[Claim; 2]>,
}

struct Appliance {
    path: PathBuf,
    rules: Arc<Rules>,
    bridge: Option<Bridge>,
    lines: Lines,
    log: Log,
    journal: Journal,
    record: Record,
    started: Nanos,
    reloads: u64,
    reload_error: Option<String>,
}

impl Plan {
    /// With `force`, ports that have addresses are taken too.
    pub fn new(path: &Path, force: bool) -> Result<Plan> {
        privileges::forbid_dumps()?;
        let rules = Rules::new(load(path)?, None);
        let policy = rules.policy();
        ensure!(
            policy.ports.is_some() || !policy.serial.is_empty(),
            "{} has nothing to run: add [ports] with `inside` and `outside`, or a [[serial]] line",
            path.display()
        );
        let folder = run_dir::create()?;
        let control = Control::open(&folder, policy)?;
        let claims =
            policy.ports.as_ref().map(|ports| bridge::check(ports, &folder, force)).transpose()?;
        Ok(Plan { path: path.into(), rules, control, claims })
    }

    /// Runs until SIGTERM or SIGINT, and then detaches. After a failure the programs stay
    /// attached, as after a crash, and `on_failure` decides.
    pub fn run(self) -> Result<()> {
        let Plan { path, rules, control, claims } = self;
        let policy = rules.policy();
        let server = Server::new(&control, policy.metrics)?;
        let (journal, events) = Journal::new();
        let log = Log::start(policy, events, &journal)?;
        let lines = privileges::confined(|| Lines::start(&rules.setup, &journal))??;
        let bridge = claims
            .zip(policy.ports.as_ref())
            .map(|(claims, ports)| Bridge::start(claims, ports, &rules, &journal));
        let mut appliance = Appliance {
            bridge: bridge.transpose()?,
            path,
            rules,
            lines,
            log,
            journal,
            record: Record::default(),
            started: sys::now(),
            reloads: 0,
            reload_error: None,
        };
        if let Err(error) = appliance.drop_privileges().and_then(|()| server.serve(&mut appliance))
        {
            appliance.note("appliance.failed", format!("{error:#}"));
            return Err(error);
        }
        let stopped = appliance.bridge.take().map_or(Ok(()), Bridge::stop);
        appliance.note("appliance.stopped", "stopped".into());
        stopped
    }
}

/// Removes what an appliance that died has left on these ports. False if there was nothing.
pub fn detach(ports: &Ports) -> Result<bool> {
    let claims = ports::claim(ports, &run_dir::create()?)?;
    let was_attached = claims.iter().any(Claim::is_inherited);
    bridge::restore(claims).map(|()| was_attached)
}

impl Appliance {
    /// Restoring the ports takes CAP_NET_ADMIN. A reload may have to read another user's files.
    fn drop_privileges(&self) -> Result<()> {
        let keys = self
            .rules
            .policy()
            .peers
            .iter()
            .flat_map(|peer| [Some(&peer.key_file), peer.previous_key_file.as_ref()]);
        let mut files = keys.flatten().chain([&self.path]);
        let can_read = privileges::without_any(|| files.all(|path| File::open(path).is_ok()))?;
        let kept = [
            self.bridge.is_some().then_some(Capability::NetAdmin),
            (!can_read).then_some(Capability::DacReadSearch),
        ];
        Ok(privileges::keep_only(&kept.into_iter().flatten().collect::<Vec<_>>())?)
    }

    fn announce(&mut self) {
        let policy = self.rules.policy();
        let ports = self.bridge.iter().flat_map(Bridge::ports).map(|port| format!("; {port}"));
        let message = format!(
            "baywall {} runs {:?} in {} mode{}",
            env!("CARGO_PKG_VERSION"),
            policy.name,
            policy.mode.name(),
            String::from_iter(ports)
        );
        self.note("appliance.started", message);
        self.warn();
    }

    fn tend(&mut self) -> Result<()> {
        if let Some(bridge) = &mut self.bridge {
            bridge.tend(&self.rules, sys::now(), &mut self.record, &self.journal)?;
        }
        self.journal.log(&mut self.record);
        Ok(())
    }

    /// A policy that cannot be used is no failure: the old one goes on.
    fn reload(&mut self) -> Result<()> {
        let prepared = self.prepare_reload();
        self.reload_error = prepared.as_ref().err().map(|error| format!("{error:#}"));
        match prepared {
            Ok(rules) => {
                self.bridge.as_mut().map_or(Ok(()), |bridge| bridge.commit(&rules))?;
                privileges::confined(|| self.lines.reconfigure(&rules.setup))?;
                (self.rules, self.reloads) = (rules, self.reloads + 1);
                self.note("policy.reloaded", format!("reloaded {}", self.path.display()));
                self.warn();
            }
            Err(error) => {
                self.note("policy.refused", format!("the old policy stays in force: {error:#}"))
            }
        }
        self.log.reopen(&self.rules.policy().log);
        Ok(())
    }

    fn prepare_reload(&mut self) -> Result<Arc<Rules>> {
        let rules = Rules::new(load(&self.path)?, Some(&self.rules));
        let fixed = |policy: &Policy| {
            let ports = policy.ports.clone().map(|ports| {
                (ports.inside, ports.outside, ports.xdp, ports.cpus, ports.realtime_priority)
            });
            (policy.name.clone(), ports, policy.metrics, policy.control_group.clone())
        };
        ensure!(
            fixed(rules.policy()) == fixed(self.rules.policy()),
            "it takes a restart to change `name`, [metrics], [control], or in [ports] `inside`, `outside`, `xdp`, `cpus` or `realtime_priority`"
        );
        self.bridge.as_mut().map_or(Ok(()), |bridge| bridge.prepare(&rules))?;
        Ok(rules)
    }

    /// The report, and the tally that it was made from.
    fn status(&mut self) -> Result<(Report, Tally)> {
        let mut bridge =
            self.bridge.as_mut().map(|bridge| bridge.status(&self.journal)).transpose()?;
        let mut tally = self.journal.totals().clone();
        bridge.iter().for_each(|bridge| tally.add(&bridge.tally));
        let (policy, serial) = (self.rules.policy(), self.lines.status());
        let mut report = Report::new(&tally, Timing::Appliance, policy.budget);
        report.ready = Some(
            bridge.as_ref().is_none_or(|bridge| bridge.is_ready)
                && serial.iter().all(|line| line.ready),
        );
        report.warnings = policy.warnings();
        report.warnings.extend(
            self.reload_error.iter().map(|error| format!("the latest reload was refused: {error}")),
        );
        report.appliance = Some(report::Appliance {
            name: policy.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            mode: policy.mode.name().into(),
            uptime_s: (sys::now() - self.started) / SECOND,
            reloads: self.reloads,
            reload_error: self.reload_error.clone(),
            silenced: bridge.as_ref().map_or(0, |bridge| bridge.silenced),
            unlogged: self.journal.unlogged(),
            ports: self.bridge.iter().flat_map(Bridge::ports).collect(),
            peers: bridge
                .as_mut()
                .map(|bridge| std::mem::take(&mut bridge.peers))
                .unwrap_or_default(),
            serial,
        });
        report.conversations = bridge.map(|bridge| bridge.conversations);
        Ok((report, tally))
    }

    fn warn(&mut self) {
        for warning in self.rules.policy().warnings() {
            self.note("policy.warning", warning);
        }
    }

    fn note(&mut self, event: &'static str, message: String) {
        self.record.note(event, sys::now(), || Detail::new(message));
        self.journal.log(&mut self.record);
    }
}

fn load(path: &Path) -> Result<Setup> {
    let policy = Policy::load(path)?;
    let keys = secrets::load_peer_keys(&policy)?;
    Ok(Setup::new(policy, keys, || Box::new(OsEntropy)))
}
