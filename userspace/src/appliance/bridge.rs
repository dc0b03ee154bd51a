//! The Ethernet side of an appliance: its ports, kernel programs, workers and key agreement.

mod queues;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use baywall_common::counters::MAX_FRAME;
use baywall_common::tables::Lane;
use baywall_common::{Nanos, Port};

use super::agreement::Agreement;
use super::crew::Crew;
use super::journal::Journal;
use super::ports::{self, Claim, FRAMING, LinkWatch};
use crate::engine::{Role, Rules, Shared};
use crate::io::kernel::Kernel;
use crate::io::netlink::Hook;
use crate::io::{privileges, sys};
use crate::keys::PeerStatus;
use crate::link;
use crate::policy::Ports;
use crate::record::Record;
use crate::report::{Conversations, PortStatus};
use crate::tally::Tally;

pub struct Bridge {
    claims: [Claim; 2],
    running: Running,
}

struct Running {
    kernel: Kernel,
    crew: Crew,
    agreement: Agreement,
    shared: Arc<Shared>,
    links: LinkWatch,
    /// Under the policy that was prepared last.
    longest_sealed: Option<usize>,
    hook: Hook,
    queues: u32,
    is_zero_copy: [bool; 2],
}

pub struct BridgeStatus {
    /// What the kernel has counted.
    pub tally: Tally,
    pub silenced: u64,
    pub is_ready: bool,
    pub peers: Vec<PeerStatus>,
    pub conversations: Conversations,
}

/// Claims the ports, if they may be used. It changes nothing.
pub fn check(ports: &Ports, folder: &Path, force: bool) -> Result<[Claim; 2]> {
    [&ports.inside, &ports.outside]
        .into_iter()
        .try_for_each(|name| sys::interface_index(name).map(drop))?;
    let missing = privileges::missing()?;
    ensure!(
        missing.is_empty(),
        "attaching to ports needs {}; run it as root",
        missing.join(" and ")
    );
    queues::count(ports)?;
    let claims = ports::claim(ports, folder)?;
    if !force {
        claims.iter().try_for_each(Claim::refuse_if_addressed)?;
    }
    Ok(claims)
}

impl Bridge {
    /// If it fails, ports that it found in use by a dead appliance go on under `on_failure`.
    /// Others are put back as they were.
    pub fn start(
        mut claims: [Claim; 2],
        ports: &Ports,
        rules: &Arc<Rules>,
        journal: &Journal,
    ) -> Result<Bridge> {
        let is_inherited = claims.iter().all(Claim::is_inherited);
        match Running::start(&mut claims, ports, rules, journal) {
            Ok(running) => {
                if is_inherited {
                    log::info!("took over the ports from an appliance that did not stop cleanly");
                }
                Ok(Bridge { claims, running })
            }
            Err(error) if is_inherited => Err(error),
            Err(error) => Err(match restore(claims) {
                Ok(()) => error,
                Err(second) => anyhow!("{error:#}; then {second:#}"),
            }),
        }
    }

    /// The control thread's regular work. It fails if the appliance cannot go on.
    pub fn tend(
        &mut self,
        rules: &Rules,
        now: Nanos,
        record: &mut Record,
        journal: &Journal,
    ) -> Result<()> {
        let Running { kernel, crew, shared, links, .. } = &mut self.running;
        // First, since a hung worker may be holding the flows.
        crew.collect(journal)?;
        kernel.flush_diagnostics();
        kernel.counts.take_samples(|reason, port, frame| {
            record.sample(reason, now, || rules.explain(frame, port, reason.into()));
        });
        if let Some(flows) = shared.flows_if_free() {
            let throttled = flows.services.limiter.throttled(now);
            drop(flows);
            if let Err(error) = kernel.policy.throttle(throttled) {
                log::warn!("cannot throttle a source in XDP: {error:#}");
            }
        }
        let propagate =
            rules.policy().ports.as_ref().is_some_and(|ports| ports.propagate_link_loss);
        links.check(propagate, now, record)
    }

    /// The part of a reload that may be refused. The old policy stays in force.
    pub fn prepare(&mut self, rules: &Rules) -> Result<()> {
        self.running.longest_sealed = make_room(&mut self.claims, rules)?;
        self.running.kernel.policy.prepare(&rules.tables)
    }

    /// The workers change first. They judge each frame afresh, so one that the kernel passes up
    /// meanwhile gets the new policy, and every other frame the old one.
    pub fn commit(&mut self, rules: &Arc<Rules>) -> Result<()> {
        self.running.agreement.reconfigure(&rules.setup, self.running.longest_sealed);
        self.running.crew.reload(rules)?;
        self.running.kernel.policy.commit()
    }

    pub fn status(&mut self, journal: &Journal) -> Result<BridgeStatus> {
        let Running { kernel, crew, agreement, shared, .. } = &mut self.running;
        // A worker that hangs while it holds the flows must still be found out.
        let conversations = loop {
            crew.collect(journal)?;
            if let Some(flows) = shared.flows_if_free() {
                break Conversations::new(&flows, sys::now());
            }
        };
        let (has_keys, peers) = agreement.status();
        Ok(BridgeStatus {
            tally: kernel.counts.tally()?,
            silenced: kernel.counts.silenced()?,
            is_ready: has_keys && conversations.is_ready(),
            peers,
            conversations,
        })
    }

    pub fn ports(&self) -> Vec<PortStatus> {
        let running = &self.running;
        let status = |port: Port| PortStatus {
            side: port.name().into(),
            interface: self.claims[port as usize].link.name.clone(),
            link: running.links.has_link[port as usize],
            xdp: running.hook.name().into(),
            af_xdp: if running.is_zero_copy[port as usize] { "zero-copy" } else { "copy" }.into(),
            queues: running.queues,
            buffers: running.crew.buffers[port as usize].0,
            buffers_free: running.crew.buffers[port as usize].1,
        };
        Port::BOTH.map(status).into()
    }

    /// Detaches everything. Nothing crosses afterwards.
    pub fn stop(self) -> Result<()> {
        let Bridge { claims, mut running } = self;
        running.crew.stop();
        running.links.release().ok();
        restore(claims)
    }
}

pub fn restore(claims: [Claim; 2]) -> Result<()> {
    claims.map(Claim::restore).into_iter().collect()
}

impl Running {
    fn start(
        claims: &mut [Claim; 2],
        ports: &Ports,
        rules: &Arc<Rules>,
        journal: &Journal,
    ) -> Result<Running> {
        let indexes = claims.each_ref().map(|claim| claim.link.index);
        let mut kernel = Kernel::load(&rules.tables, indexes)?;
        if let Err(error) = kernel.watch_losses() {
            log::warn!(
                "frames that a port refuses in the kernel path will not be counted: {error:#}"
            );
        }
        for claim in claims.iter_mut() {
            let name = claim.link.name.clone();
            claim.prepare(&kernel).with_context(|| format!("cannot set up {name}"))?;
        }
        let mtu = claims[0].link.mtu;
        if (mtu + FRAMING) as usize + link::OVERHEAD > MAX_FRAME {
            log::warn!(
                "{} has an MTU of {mtu}, and userspace takes frames of up to {MAX_FRAME} bytes",
                ports.inside
            );
        }
        let longest_sealed = make_room(claims, rules)?;
        // Drivers set up their queues for XDP when a program comes, so the sockets are bound after.
        let hook = ports::attach(claims, &kernel, ports.xdp)?;

        let queues = queues::open(ports, indexes, hook)?;
        for (number, pair) in (0..).zip(&queues) {
            for (queue, port) in pair.iter().zip(Port::BOTH) {
                for lane in Lane::ALL {
                    kernel.set_socket(lane.slot(port, number), queue.receiver.socket(lane))?;
                }
            }
        }
        let shared = Shared::new(rules, Role::Live);
        shared.flows().services.start(sys::now());
        Ok(Running {
            is_zero_copy: queues[0].each_ref().map(|queue| queue.is_zero_copy),
            queues: queues.len() as u32,
            crew: Crew::start(queues, ports, rules, &shared, journal)?,
            agreement: Agreement::start(
                &rules.setup,
                indexes[1],
                longest_sealed,
                shared.keyring.clone(),
                journal,
            )?,
            links: LinkWatch::new(indexes, sys::now()),
            kernel,
            shared,
            longest_sealed,
            hook,
        })
    }
}

/// Returns the length of the longest sealed frame, or `None` if the policy seals nothing.
fn make_room(claims: &mut [Claim; 2], rules: &Rules) -> Result<Option<usize>> {
    rules.policy().seals_ethernet().then(|| ports::make_room_for_sealing(claims)).transpose()
}
