//! The sender keys of one peer, and how long each stays valid.

use std::sync::Arc;

use baywall_common::{MILLISECOND, Nanos};

use super::heartbeat::{Announcement, Receipt};
use crate::link::{Mark, ReceiveKey};

/// At the fastest rolling, the keys of the last second and more: a busy worker is not outrun.
const MAX_KEYS: usize = 16;
/// How long a revoked key still opens frames that were on their way.
const REVOKED_GRACE: Nanos = 500 * MILLISECOND;

#[derive(Default)]
pub struct HeldKeys {
    run: u64,
    /// No key with this id or a lower one is installed again, as its replay window would be blank.
    last_id: u64,
    /// Newest first.
    keys: Vec<HeldKey>,
    /// Until when frames under the key that the peer uses are accepted.
    valid_until: Nanos,
    pub installed: u64,
}

struct HeldKey {
    id: u64,
    opener: Arc<ReceiveKey>,
    until: Nanos,
    /// An announced key is kept even after `until`, since the next heartbeat revives it.
    announced: bool,
}

impl HeldKeys {
    /// Takes in an announcement that was made after `made_after` on our clock. Returns whether it
    /// brought a new key.
    pub fn update(
        &mut self,
        announcement: &Announcement,
        made_after: Nanos,
        max_delay: Nanos,
        now: Nanos,
    ) -> bool {
        if announcement.run != self.run {
            *self = HeldKeys {
                run: announcement.run,
                installed: self.installed,
                ..HeldKeys::default()
            };
        }
        let (until, installed) = (made_after.saturating_add(max_delay), self.installed);
        self.valid_until = 0;
        for key in &mut self.keys {
            key.announced = false;
            if key.id < announcement.revoked_below {
                key.until = key.until.min(now + REVOKED_GRACE);
            }
        }
        for announced in &announcement.keys {
            let mark = Mark { floor: announced.next_pn, until };
            if announced.id > self.last_id {
                let opener = Arc::new(ReceiveKey::new(&announced.bytes, announced.an, mark));
                self.keys.insert(0, HeldKey { id: announced.id, opener, until, announced: true });
                self.last_id = announced.id;
                self.installed += 1;
            }
            if let Some(key) = self.keys.iter_mut().find(|key| key.id == announced.id) {
                (key.announced, key.until) = (true, until);
                key.opener.renew(mark, now);
                if announced.in_use {
                    self.valid_until = until;
                }
            }
        }
        while self.keys.len() > MAX_KEYS
            && let Some(oldest) = self.keys.iter().rposition(|key| !key.announced)
        {
            self.keys.remove(oldest);
        }
        self.installed != installed
    }

    /// Drops the retired keys whose time is up, and returns whether there were any.
    pub fn expire(&mut self, now: Nanos) -> bool {
        let count = self.keys.len();
        self.keys.retain(|key| key.announced || now < key.until);
        self.keys.len() != count
    }

    pub fn next_expiry(&self) -> Nanos {
        self.keys
            .iter()
            .filter(|key| !key.announced)
            .map(|key| key.until)
            .min()
            .unwrap_or(Nanos::MAX)
    }

    /// Whether we can open what the peer seals now.
    pub fn are_valid(&self, now: Nanos) -> bool {
        now < self.valid_until
    }

    pub fn openers(&self) -> Arc<[Arc<ReceiveKey>]> {
        self.keys.iter().map(|key| key.opener.clone()).collect()
    }

    pub fn receipt(&self) -> Receipt {
        let ids = self.keys.iter().filter(|key| key.announced).map(|key| key.id).collect();
        Receipt { run: self.run, ids }
    }
}
