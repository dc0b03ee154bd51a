//! The vectors of `docs/authentication.md`, which another library computed.

use super::*;
use crate::auth::testing::{bay_setup, control, master_setup};
use crate::keys::testing::vectors;
use crate::keys::{Entropy, SharedKey};
use crate::stage::Setup;

/// Fills each request with the next of its bytes.
struct Script(std::vec::IntoIter<u8>);

impl Entropy for Script {
    fn fill(&mut self, bytes: &mut [u8]) {
        bytes.fill(self.0.next().expect("the script goes on"));
    }
}

fn script(bytes: &[u8]) -> Box<dyn Entropy + Send> {
    Box::new(Script(Vec::from(bytes).into_iter()))
}

fn vector(name: &str) -> Vec<u8> {
    vectors::find(include_str!("../../../../docs/authentication.md").lines(), name)
}

fn site(rule: &str) -> Site {
    let rule = format!("{AGGRESSIVE}\nchain_length = 8\n{rule}");
    let keyed = |mut setup: Setup, entropy| {
        setup.keys[0].current = SharedKey::generate(&mut *script(&[1]));
        setup.entropy = entropy;
        setup
    };
    // An appliance first draws a key for links that have none, then a chain for each user.
    let master = keyed(master_setup(0..1, &rule), || script(&[0, 4, 2, 3, 6, 7]));
    let bay = keyed(bay_setup(0, &rule), || script(&[0, 0, 0, 0, 5, 8, 9]));
    Site::of(master, vec![bay]).connected()
}

#[test]
fn a_key_update_and_both_unicast_modes_are_as_documented() {
    let mut site = site(SAB);
    (0..2).for_each(|_| site.send(0, control(10, 1, 3)));
    site.wire.retain(|packet| !has_function(packet, 129));
    let wire = Vec::from_iter(site.wire.iter().map(|packet| packet.fragment.bytes().to_vec()));
    let names = ["ksr", "ks", "kc", "ksc", "request", "challenge", "reply", "aggressive"];
    assert_eq!(wire, names.map(vector));
    let key = site.master.authority.shared.lock().terms[0].signing[0].clone();
    assert_eq!([key.wrap, key.tag].map(|key| key.0.to_vec()), ["wrap_key", "tag_key"].map(vector));
}

#[test]
fn broadcasts_are_as_documented() {
    let rules = MACS.map(|mac| format!("{SAB}\n{mac}"));
    let rules = rules.into_iter().chain(["broadcast = 'signed'".into()]);
    for (rule, name) in rules.zip(["sab_sha256", "sab_gmac", "sab_sha1", "signed"]) {
        let signed = site(&rule).intercept(0, control(0xffff, 1, 3));
        assert_eq!(signed.bytes(), vector(name), "{name}");
    }
}
