//! Two engines back to back.

use baywall_common::SECOND;

use super::*;
use crate::internals::frames::{Wire, goose, policy, sv};
use crate::io::allocations;
use crate::io::secrets::OsEntropy;
use crate::link::{KeyBytes, Mark, ReceiveKey, SendKey, address_of, sci_of};
use crate::stage::Setup;

const TRIP: &str = "[[goose]]\ndestination = '01:0c:cd:01:00:01'\nappid = 1\ngocb_ref = 'trip'\n";
const SAMPLES: &str = "[[sv]]\ndestination = '01:0c:cd:04:00:01'\nappid = 1\nsv_id = 'unit'\n";

/// `a` seals, and `b` holds its key.
struct Pair([Engine; 2], [Wire; 2]);

impl Pair {
    fn new(a: &str, b: &str) -> Pair {
        let engines = [("a", "b", a), ("b", "a", b)].map(|(name, peer, rules)| {
            let peers = format!(
                "[[peer]]\nname = '{peer}'\nkey_file = 'x'\n[[peer]]\nname = 'c'\nkey_file = 'y'"
            );
            let policy = policy(&format!("version = 1\nname = '{name}'\n{rules}\n{peers}"));
            let rules = Rules::new(Setup::new(policy, Vec::new(), || Box::new(OsEntropy)), None);
            Engine::new(Role::Live, rules.clone(), Shared::new(&rules, Role::Live))
        });
        let (key, address) = (KeyBytes::new(&[7; 16]).unwrap(), address_of("a"));
        engines[0].shared.keyring.send_with(Some(Arc::new(SendKey::new(&key, sci_of(address), 0))));
        let opener = ReceiveKey::new(&key, 0, Mark { floor: 0, until: Nanos::MAX });
        engines[1].shared.keyring.receive_from(address, [Arc::new(opener)].into());
        Pair(engines, Default::default())
    }

    /// The reason for which `b` denies it, or "".
    fn cross(&mut self, frame: &[u8]) -> &'static str {
        let Pair([a, b], [link, far]) = self;
        assert_eq!(a.process(frame, Arrival::On(Port::Inside), SECOND, link).denial, None);
        far.0.clear();
        let denial = b.process(&link.0, Arrival::On(Port::Outside), SECOND, far).denial;
        assert_eq!(far.0 == frame, denial.is_none());
        denial.map_or("", |cause| cause.name)
    }
}

#[test]
fn goose_and_sv_are_supervised_sealed_and_opened_without_allocating() {
    let rules = format!("{TRIP}protect = 'gmac'\n{SAMPLES}protect = 'gcm'");
    let mut pair = Pair::new(&rules, &rules);
    let frames: Vec<_> = (0..500).flat_map(|n| [goose(1, "trip", n), sv(1, "unit", n)]).collect();
    let mut cross = |frames: &[Vec<u8>]| {
        allocations::during(|| frames.iter().for_each(|frame| assert_eq!(pair.cross(frame), "")))
    };
    assert!(cross(&frames[..4]) > 0, "the first frames size the buffers");
    assert_eq!(cross(&frames[4..]), 0);
}

#[test]
fn the_receivers_rule_decides_the_mode_and_the_sender() {
    for (sent, wanted, reason) in [
        ("gmac", "protect = 'gcm'", "link.wrong_mode"),
        ("gcm", "protect = 'gmac'", ""),
        ("gmac", "protect = 'gmac'\npeer = 'c'", "link.wrong_peer"),
        ("gmac", "protect = 'gmac'\npeer = 'a'", ""),
        ("gmac", "protect = 'gmac'\nfrom = 'inside'", "goose.wrong_port"),
        ("none", "protect = 'gmac'", "link.unprotected"),
    ] {
        let mut pair = Pair::new(&format!("{TRIP}protect = '{sent}'"), &format!("{TRIP}{wanted}"));
        assert_eq!(pair.cross(&goose(1, "trip", 0)), reason, "{sent} to {wanted}");
    }
}
