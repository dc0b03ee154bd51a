//! Taking over the two ports, and giving them back as they were.

mod links;
mod saved;

use std::io;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use baywall_common::counters::MAX_FRAME;

pub use self::links::LinkWatch;
use self::saved::Saved;
use crate::io::kernel::{self, Kernel};
use crate::io::netlink::{self, Flag, Hook, Link};
use crate::io::packet::Mark;
use crate::io::{ethtool, sys};
use crate::link;
use crate::policy::{Ports, XdpMode};

/// The Ethernet header and one VLAN tag, which an MTU does not count.
pub const FRAMING: u32 = 18;

/// Offloads that hide VLAN tags from XDP, drop tagged frames, or merge frames.
const HARMFUL_FEATURES: [&str; 6] = [
    "rx-vlan-hw-parse",
    "rx-vlan-stag-hw-parse",
    "rx-vlan-filter",
    "rx-vlan-stag-filter",
    "rx-gro-hw",
    "rx-lro",
];

/// A port that no other appliance can take.
pub struct Claim {
    /// As it was when claimed.
    pub link: Link,
    saved: Saved,
    _mark: Mark,
}

/// Finds and claims both ports, and changes nothing about them.
pub fn claim(ports: &Ports, folder: &Path) -> Result<[Claim; 2]> {
    Ok([Claim::new(&ports.inside, folder)?, Claim::new(&ports.outside, folder)?])
}

/// Attaches the XDP program. Redirects work only between ports with the same hook.
pub fn attach(claims: &mut [Claim; 2], kernel: &Kernel, mode: XdpMode) -> Result<Hook> {
    let mut attach_both = |hook: Hook| -> Result<Hook> {
        for claim in claims.iter_mut() {
            let name = claim.link.name.clone();
            claim
                .attach(kernel, hook)
                .with_context(|| format!("{name} does not take {} XDP", hook.name()))?;
        }
        Ok(hook)
    };
    match mode {
        XdpMode::Native => attach_both(Hook::Native),
        XdpMode::Generic => attach_both(Hook::Generic),
        XdpMode::Auto => attach_both(Hook::Native).or_else(|error| {
            log::info!("{error:#}");
            attach_both(Hook::Generic)
        }),
    }
}

/// Raises the outside MTU so that the longest frame from inside fits once it is sealed. Returns
/// the length of that sealed frame.
pub fn make_room_for_sealing([inside, outside]: &mut [Claim; 2]) -> Result<usize> {
    let needed =
        (Link::get(inside.link.index)?.mtu + link::OVERHEAD as u32).min(MAX_FRAME as u32 - FRAMING);
    let Link { mtu, index, name, .. } = Link::get(outside.link.index)?;
    if mtu < needed {
        outside.saved.change(|before| before.mtu = before.mtu.or(Some(mtu)))?;
        netlink::set_mtu(index, needed).with_context(|| {
            format!("sealed frames need an MTU of {needed} on {name}, which cannot be raised from {mtu}; or lower the MTU inside")
        })?;
        log::info!(
            "the MTU of {name} is raised from {mtu} to {needed} for sealed frames; switches on the way must take that too"
        );
    }
    // That of a frame with one VLAN tag, which has one clear copy.
    Ok((needed + FRAMING - 4) as usize)
}

impl Claim {
    fn new(name: &str, folder: &Path) -> Result<Claim> {
        let link = Link::get(sys::interface_index(name)?)?;
        ensure!(link.is_ethernet, "{name} is not an Ethernet port");
        let mark = Mark::take(link.index)
            .context("claiming a port needs CONFIG_PACKET, and /proc")?
            .with_context(|| format!("another baywall is running on {name}"))?;
        let saved = Saved::load(folder, &link)?;
        if let Some((hook, id)) = link.xdp {
            let mode = if hook == Hook::Generic { "xdpgeneric" } else { "xdp" };
            ensure!(
                saved.before.programs.contains(&id) || kernel::is_ours(id),
                "{name} has another XDP program attached (ID {id}); `ip link set dev {name} {mode} off` removes it"
            );
        }
        Ok(Claim { link, saved, _mark: mark })
    }

    /// Whether an appliance that died has left its program here.
    pub fn is_inherited(&self) -> bool {
        self.link.xdp.is_some()
    }

    /// The host loses every address on the port, and on each bridge, bond or VLAN above it.
    pub fn refuse_if_addressed(&self) -> Result<()> {
        let (port, links, addresses) = (&self.link, Link::all()?, netlink::addresses()?);
        for link in stacked_on(port, &links) {
            let routable = addresses
                .iter()
                .find(|(index, address)| *index == link.index && is_routable(address));
            if let Some((_, address)) = routable {
                let through = if link.index == port.index {
                    String::new()
                } else {
                    format!(" through {}", link.name)
                };
                bail!(
                    "{} has the address {address}{through}, and baywall would cut off everything that uses it, \
                     perhaps your own login. Remove the address, name another port, or add --force",
                    port.name
                );
            }
        }
        Ok(())
    }

    /// Silences the host on the port, and has it take every frame as it is on the wire.
    pub fn prepare(&mut self, kernel: &Kernel) -> Result<()> {
        let link = &self.link;
        let features = harmful_features(&link.name)?;
        self.saved.change(|before| {
            // An appliance that died may have been holding it down.
            before.was_down |= !link.has(Flag::Up) && link.xdp.is_none();
            before.was_selective |= !link.has(Flag::Promiscuous);
            before.features.retain(|feature| !features.contains(feature));
            before.features.extend_from_slice(&features);
        })?;
        if netlink::add_clsact(link.index).context("TC needs CONFIG_NET_SCH_INGRESS")? {
            self.saved.change(|before| before.lacked_clsact = true)?;
        }
        netlink::set_egress(link.index, Some(kernel.egress_program()?))
            .context("TC needs CONFIG_NET_CLS_BPF, and priority 1 on egress")?;
        ethtool::set_features(&link.name, &features, false)?;
        // A promiscuous port does not filter by VLAN, whatever the feature says.
        for feature in
            harmful_features(&link.name)?.iter().filter(|feature| !feature.ends_with("-filter"))
        {
            log::warn!(
                "{feature} cannot be turned off on {}, so frames may not cross as they came",
                link.name
            );
        }
        netlink::set_flag(link.index, Flag::Promiscuous, true)?;
        Ok(netlink::set_flag(link.index, Flag::Up, true)?)
    }

    /// Undoes all that this appliance, or one that died before it, did. It tries every step.
    pub fn restore(self) -> Result<()> {
        let (index, before) = (self.link.index, &self.saved.before);
        let Ok(Link { xdp, name, .. }) = Link::get(index) else { return self.saved.forget() };
        // There is no filter to remove if start-up failed early.
        netlink::set_egress(index, None).ok();
        let steps = [
            xdp.map(|(hook, _)| netlink::set_xdp(index, hook, None)),
            // One that died may have been holding it down.
            (before.was_down || self.is_inherited())
                .then(|| netlink::set_flag(index, Flag::Up, !before.was_down)),
            before.was_selective.then(|| netlink::set_flag(index, Flag::Promiscuous, false)),
            before.lacked_clsact.then(|| netlink::remove_clsact(index)),
            before.mtu.map(|mtu| netlink::set_mtu(index, mtu)),
            (!before.features.is_empty())
                .then(|| ethtool::set_features(&name, &before.features, true)),
        ];
        let outcome: io::Result<()> = steps.into_iter().flatten().collect();
        outcome.with_context(|| format!("cannot restore {name}"))?;
        self.saved.forget()
    }

    fn attach(&mut self, kernel: &Kernel, hook: Hook) -> Result<()> {
        let (index, id) = (self.link.index, kernel.xdp_program_id()?);
        let attached = Link::get(index)?.xdp;
        self.saved.change(|before| {
            before.programs = attached.map(|(_, id)| id).into_iter().chain([id]).collect()
        })?;
        if let Some((other, _)) = attached.filter(|(attached, _)| *attached != hook) {
            netlink::set_xdp(index, other, None)?;
        }
        Ok(netlink::set_xdp(index, hook, Some(kernel.xdp_program()?))?)
    }
}

fn harmful_features(port: &str) -> io::Result<Vec<String>> {
    let mut features = ethtool::active_features(port)?;
    features.retain(|feature| HARMFUL_FEATURES.contains(&feature.as_str()));
    Ok(features)
}

/// The port, and every interface whose frames go through it, such as a VLAN of its bond.
fn stacked_on<'a>(port: &'a Link, links: &'a [Link]) -> Vec<&'a Link> {
    let is_above = |link: &Link, below: &Link| {
        // The two ends of a veth name each other.
        let is_built_on_it = link.lower == Some(below.index) && below.lower != Some(link.index);
        is_built_on_it || below.master == Some(link.index)
    };
    let mut stack = vec![port];
    while let Some(next) = links.iter().find(|link| {
        stack.iter().all(|known| known.index != link.index)
            && stack.iter().any(|known| is_above(link, known))
    }) {
        stack.push(next);
    }
    stack
}

fn is_routable(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => !v4.is_link_local(),
        IpAddr::V6(v6) => !v6.is_unicast_link_local(),
    }
}
