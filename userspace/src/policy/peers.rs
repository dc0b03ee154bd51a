//! `[[peer]]` and `[link]`, and the keys by which a rule asks for protection.

use std::collections::HashMap;
use std::path::Path;

use baywall_common::{MAX_PEERS, MILLISECOND, SECOND};

use super::error::{Fault, Parsed, quoted};
use super::settings::DEFAULT_NAME;
use super::table::{Table, Unique, Value, at_most};
use super::{Cipher, LinkSettings, Peer, Policy, Protect, Rollout, Sealing, values, words};

pub(super) const LINK: LinkSettings = LinkSettings {
    cipher: Cipher::Aes128,
    rekey_every: 3_600 * SECOND,
    max_delay: 10 * SECOND,
    vlan: None,
};

const CIPHERS: &[(&str, Cipher)] = &[("aes-128", Cipher::Aes128), ("aes-256", Cipher::Aes256)];
const PROTECTIONS: &[(&str, Protect)] =
    &[("none", Protect::None), ("gmac", Protect::Gmac), ("gcm", Protect::Gcm)];
const ROLLOUTS: &[(&str, Rollout)] = &[("receive", Rollout::Receive), ("send", Rollout::Send)];

const ADD_A_PEER: &str =
    "add a [[peer]] with the other appliance's `name` and a `key_file` from `baywall keygen`";

impl Policy {
    /// The indexes of the peers with which keys for Ethernet sealing are agreed. Unless `lan` says
    /// otherwise, a policy that seals no Ethernet frames leaves out the far ends of its DNP3 links
    /// and serial lines, which may be beyond the reach of Ethernet. A link that names no peer may
    /// have any as its far end.
    pub fn lan_peers(&self) -> Vec<usize> {
        let is_far_end = |index: usize| {
            self.dnp3.iter().any(|link| link.peer.is_none_or(|peer| peer == index))
                || self.serial.iter().any(|line| line.peer == index)
        };
        let is_sealing = self.seals_ethernet();
        let is_on_lan = |&index: &usize| {
            self.peers[index].lan.unwrap_or_else(|| is_sealing || !is_far_end(index))
        };
        (0..self.peers.len()).filter(is_on_lan).collect()
    }

    pub fn seals_ethernet(&self) -> bool {
        let mut sealings = self
            .streams
            .iter()
            .map(|rule| rule.sealing)
            .chain(self.mms.iter().map(|rule| rule.sealing));
        sealings.any(|sealing| sealing.protect != Protect::None)
    }
}

pub(super) fn read(top: &Table, folder: &Path, policy: &mut Policy) -> Parsed<()> {
    policy.link = top.get("link", link)?.unwrap_or(LINK);
    let mut names = Unique::default();
    for table in top.tables("peer", &["name", "key_file", "previous_key_file", "lan"])? {
        at_most(MAX_PEERS, policy.peers.len() + 1, "peers", &table)?;
        let value = table.need("name", "\"bay2\"")?;
        let name = values::appliance_name(value)?;
        if name == policy.name {
            let problem = format!("the peer {} has this appliance's own name", quoted(&name));
            return Err(value
                .fault(problem, "give each appliance its own `name`, at the top of its policy"));
        }
        names.claim(name.clone(), value.at, || {
            (
                format!("the peer {} is declared twice", quoted(&name)),
                "remove or rename one of them",
            )
        })?;
        policy.peers.push(Peer {
            name,
            key_file: values::path(table.need("key_file", "\"bay1-bay2.key\"")?, folder)?,
            previous_key_file: table.get("previous_key_file", |v| values::path(v, folder))?,
            lan: table.get("lan", |v| v.flag())?,
        });
    }
    Ok(())
}

/// A rule's `protect`, `rollout` and `peer`.
pub(super) fn sealing(rule: &Table, peers: &[Peer]) -> Parsed<Sealing> {
    Ok(Sealing {
        protect: protect(rule, peers)?,
        rollout: rule.get("rollout", |v| v.word(ROLLOUTS))?.unwrap_or(Rollout::Done),
        peer: rule.get("peer", |v| index(v, peers))?,
    })
}

pub(super) fn protect(rule: &Table, peers: &[Peer]) -> Parsed<Protect> {
    let protect = rule.get("protect", |v| v.word(PROTECTIONS))?.unwrap_or(Protect::None);
    if protect != Protect::None && peers.is_empty() {
        let problem = "`protect` needs a peer to share keys with, and the policy has none";
        return Err(Fault::new(rule.at_key("protect"), problem, ADD_A_PEER));
    }
    Ok(protect)
}

/// The peer at the far end of a point-to-point rule: the one that it names, or the only one.
pub(super) fn far_end(rule: &Table, peers: &[Peer]) -> Parsed<usize> {
    match (rule.value("peer"), peers) {
        (None, []) => Err(rule
            .fault("this rule needs a peer at the far end, and the policy has none", ADD_A_PEER)),
        (None, [_]) => Ok(0),
        (_, _) => index(rule.need("peer", "\"bay2\"")?, peers),
    }
}

/// The place in `peers` of the one that a rule names.
pub(super) fn index(value: Value, peers: &[Peer]) -> Parsed<usize> {
    let name = value.text()?;
    peers.iter().position(|peer| peer.name == name).ok_or_else(|| {
        let meant = words::closest(name, peers.iter().map(|peer| peer.name.as_str()));
        let fix = meant.map_or(ADD_A_PEER.into(), |meant| format!("did you mean \"{meant}\"?"));
        value.fault(format!("no [[peer]] is named {}", quoted(name)), fix)
    })
}

pub(super) fn describe(policy: &Policy, mut key_of: impl FnMut(&Peer) -> String) -> Vec<String> {
    let mut lines: Vec<_> =
        policy.peers.iter().map(|peer| format!("{}: {}", peer.name, key_of(peer))).collect();
    if !lines.is_empty() {
        let link = &policy.link;
        let cipher = words::name_of(CIPHERS, link.cipher).unwrap_or_default().to_uppercase();
        let [age, delay] = [link.rekey_every, link.max_delay].map(words::duration);
        lines.push(format!("Sealing uses {cipher}, with new keys every {age}."));
        lines.push(format!("A sealed frame that was held back for over {delay} is refused."));
        lines.extend(link.vlan.map(|vlan| format!("Keys are agreed on VLAN {vlan}.")));
    }
    lines
}

pub(super) fn describe_protect(protect: Protect) -> &'static str {
    match protect {
        Protect::None => "not protected",
        Protect::Gmac => "authenticated (GMAC) on the outside",
        Protect::Gcm => "encrypted and authenticated (GCM) on the outside",
    }
}

pub(super) fn describe_sealing(sealing: Sealing, peers: &[Peer]) -> String {
    let mut text = describe_protect(sealing.protect).to_string();
    if sealing.protect != Protect::None {
        if let Some(peer) = sealing.peer {
            text += &format!(", where only {} may seal it", peers[peer].name);
        }
        text += match sealing.rollout {
            Rollout::Receive => ", but still sent plain and accepted plain",
            Rollout::Send => ", but still accepted plain",
            Rollout::Done => "",
        };
    }
    text
}

pub(super) fn warn(policy: &Policy, warnings: &mut Vec<String>) {
    if !policy.peers.is_empty() && policy.name == DEFAULT_NAME {
        warnings.push(format!(
            "this appliance has the default name, \"{DEFAULT_NAME}\"; set `name` to what its peers call it"
        ));
    }
    // A sealed rule that names no peer is open to all, and what we seal is there for all to open.
    let seals = policy.seals_ethernet();
    if seals && policy.lan_peers().is_empty() {
        warnings.push(
            "this appliance seals Ethernet frames and has no peer on the LAN to agree keys with; remove `lan = false`".into(),
        );
    }
    let mut owners = HashMap::new();
    for (index, Peer { name, key_file, previous_key_file, .. }) in policy.peers.iter().enumerate() {
        let used = seals
            || policy.dnp3.iter().any(|link| link.needs_peer() && link.peer == Some(index))
            || policy.serial.iter().any(|line| line.peer == index);
        if !used {
            warnings
                .push(format!("peer \"{name}\" protects nothing: no rule for it has `protect`"));
        }
        if let Some(other) = owners.insert(key_file, name) {
            warnings.push(format!(
                "peers \"{other}\" and \"{name}\" share a key file, so each can pose as the other"
            ));
        }
        if previous_key_file.is_some() {
            warnings.push(format!(
                "peer \"{name}\" may still use its old key; remove `previous_key_file` once both ends have the new one"
            ));
        }
    }
}

/// `rule` names the rule, as in `goose "trip"`.
pub(super) fn warn_sealing(rule: &str, sealing: Sealing, warnings: &mut Vec<String>) {
    let staged = sealing.rollout != Rollout::Done;
    if sealing.protect != Protect::None && staged {
        warnings.push(format!(
            "{rule} still accepts plain frames, which anyone can forge; remove `rollout` once every appliance seals it"
        ));
    } else if sealing.protect == Protect::None && (staged || sealing.peer.is_some()) {
        warnings
            .push(format!("{rule} has no `protect`, so `peer` and `rollout` do nothing for it"));
    }
}

fn link(value: Value) -> Parsed<LinkSettings> {
    let table = value.table(&["cipher", "rekey_every", "max_delay", "vlan"])?;
    let duration = |key, least| table.get(key, |v| values::duration(v, least));
    Ok(LinkSettings {
        cipher: table.get("cipher", |v| v.word(CIPHERS))?.unwrap_or(LINK.cipher),
        rekey_every: duration("rekey_every", 100 * MILLISECOND)?.unwrap_or(LINK.rekey_every),
        max_delay: duration("max_delay", 3 * SECOND)?.unwrap_or(LINK.max_delay),
        vlan: table.get("vlan", values::vlan)?,
    })
}
