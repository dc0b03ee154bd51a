//! For tests and fuzz targets: repeatable randomness, and checks that span the areas with keys.

use super::group::heartbeat::Heartbeat;
use super::{Entropy, PeerKeys, SharedKey};

/// The same bytes for the same seed.
pub struct Seeded(fastrand::Rng);

impl Seeded {
    pub fn new(seed: u64) -> Seeded {
        Seeded(fastrand::Rng::with_seed(seed))
    }
}

impl Entropy for Seeded {
    fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill(bytes);
    }
}

/// The same shared key for the same seed.
pub fn peer_keys(seed: u64) -> PeerKeys {
    PeerKeys { current: SharedKey::generate(&mut Seeded::new(!seed)), previous: None }
}

/// Reads the plaintext of a heartbeat, which a fuzzer cannot reach through its tag, and writes it.
pub fn rewrite_heartbeat(bytes: &[u8]) -> Option<Vec<u8>> {
    Heartbeat::parse(bytes).map(|heartbeat| heartbeat.to_bytes().to_vec())
}

/// Watches every use of GCM on this thread.
#[cfg(test)]
pub mod nonces {
    use std::cell::RefCell;
    use std::collections::HashSet;

    thread_local! {
        static USED: RefCell<Option<HashSet<Option<[u8; 16]>>>> = const { RefCell::new(None) };
    }

    /// From now on, sealing twice with one key and nonce panics.
    pub fn watch() {
        USED.set(Some(HashSet::new()));
    }

    /// The pairs of key and nonce used since [`watch`].
    pub fn count() -> usize {
        USED.with_borrow(|used| used.as_ref().map_or(0, HashSet::len))
    }

    pub fn witness(identify: impl FnOnce() -> Option<[u8; 16]>) {
        USED.with_borrow_mut(|used| {
            assert!(
                used.as_mut().is_none_or(|used| used.insert(identify())),
                "a key and nonce were used twice"
            );
        });
    }
}

/// The test vectors in the docs.
#[cfg(test)]
pub mod vectors {
    use super::{Entropy, PeerKeys, SharedKey};
    use crate::keys::eke::Message;
    use crate::keys::pairing::{Pairing, Session, Timers, Turn};

    const PAGES: [&str; 2] =
        [include_str!("../../../docs/link-protocol.md"), include_str!("../../../docs/dnpsec.md")];

    /// A vector of the link protocol or of DNPsec.
    pub fn get(name: &str) -> Vec<u8> {
        find(PAGES.iter().flat_map(|page| page.lines()), name)
    }

    /// The bytes after `name =`, which go on over indented lines.
    pub fn find<'a>(mut lines: impl Iterator<Item = &'a str>, name: &str) -> Vec<u8> {
        let first = lines.find_map(|line| line.strip_prefix(name)?.trim_start().strip_prefix('='));
        let first = first.unwrap_or_else(|| panic!("the docs have no vector named {name}"));
        let rest = lines.take_while(|line| line.starts_with(' '));
        hex::decode(rest.fold(first.to_owned(), |all, line| all + line).replace(' ', "")).unwrap()
    }

    /// Runs the documented handshake. Returns its messages, and the sessions of A and B.
    pub fn handshake(channel: &str) -> (Vec<Message>, [Session; 2]) {
        let mut scripts = [
            Script::of(&["private_a", "salt_1", "private_b", "r_a", "s_a"]),
            Script::of(&["nonce", "salt_knock", "private_b", "salt_2", "r_b", "s_b", "nonce"]),
        ];
        let current = SharedKey::generate(&mut Script::of(&["shared_key"]));
        let timers = Timers { retry: 1, slow_retry: 1, patience: 1 };
        let mut ends = [(0, "bay1", "bay2"), (1, "bay2", "bay1")].map(|(end, own, peer)| {
            let keys = PeerKeys { current: current.clone(), previous: None };
            Pairing::new(channel, own, peer, keys, timers, &mut scripts[end])
        });
        let (mut messages, mut sessions) = (Vec::new(), [None, None]);
        ends[1].poll(&mut Turn { now: 0, entropy: &mut scripts[1], out: &mut messages });
        for step in 0..7 {
            let (end, message) = (step % 2, messages[step].clone());
            let mut turn = Turn { now: 0, entropy: &mut scripts[end], out: &mut messages };
            sessions[end] = ends[end].receive(&message, &mut turn).unwrap();
        }
        (messages, sessions.map(Option::unwrap))
    }

    /// Gives out the named values in turn.
    struct Script(Vec<u8>);

    impl Script {
        fn of(names: &[&str]) -> Script {
            Script(names.iter().flat_map(|name| get(name)).collect())
        }
    }

    impl Entropy for Script {
        fn fill(&mut self, bytes: &mut [u8]) {
            bytes.copy_from_slice(self.0.drain(..bytes.len()).as_slice());
        }
    }
}
