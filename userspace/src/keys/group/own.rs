//! This appliance's sender keys, and when they roll.

use std::sync::Arc;

use baywall_common::{Nanos, SECOND};

use super::heartbeat::{AnnouncedKey, Announcement, Receipt};
use super::{Local, crypto};
use crate::link::{KeyBytes, SendKey, sci_of};
use crate::policy::Cipher;

/// How long a new key waits for a live peer that does not acknowledge it.
const PATIENCE: Nanos = 2 * SECOND;
/// How long a revoked key stays in use for the sake of such a peer.
const REVOKED_PATIENCE: Nanos = SECOND;
/// Half of the packet numbers: minutes of margin at any line rate.
const ROLL_AT_PN: u64 = 1 << 31;

pub struct OwnKeys {
    run: u64,
    last_id: u64,
    current: Option<OwnKey>,
    next: Option<OwnKey>,
    revoked_below: u64,
    /// When to stop using the current key, if it has been revoked.
    stop_at: Option<Nanos>,
    /// Rises whenever the peers should be told at once.
    pub edition: u64,
}

struct OwnKey {
    id: u64,
    an: u8,
    bytes: KeyBytes,
    sealer: Arc<SendKey>,
    /// When it was announced or, for the current key, taken into use.
    since: Nanos,
}

impl OwnKeys {
    pub fn new(local: &mut Local, now: Nanos) -> Self {
        let run = u64::from_be_bytes(crypto::random(&mut *local.entropy));
        let mut keys = OwnKeys {
            run,
            last_id: 0,
            current: None,
            next: None,
            revoked_below: 0,
            stop_at: None,
            edition: 0,
        };
        keys.roll(local, now);
        keys
    }

    /// Announces a new key, in place of any that was announced and not yet used.
    pub fn roll(&mut self, local: &mut Local, now: Nanos) {
        let bytes = match local.link.cipher {
            Cipher::Aes128 => KeyBytes::Aes128(crypto::random_secret(&mut *local.entropy)),
            Cipher::Aes256 => KeyBytes::Aes256(crypto::random_secret(&mut *local.entropy)),
        };
        let an = self.current.as_ref().map_or(0, |key| (key.an + 1) % 4);
        let sealer = Arc::new(SendKey::new(&bytes, sci_of(local.address), an));
        self.last_id += 1;
        self.next = Some(OwnKey { id: self.last_id, an, bytes, sealer, since: now });
        self.edition += 1;
    }

    /// Rolls promptly, and then has the peers drop every key announced so far.
    pub fn revoke(&mut self, local: &mut Local, now: Nanos) {
        self.roll(local, now);
        self.stop_at.get_or_insert(now + REVOKED_PATIENCE);
    }

    /// Takes the steps that are due, given the receipts of the live peers. Returns the next deadline.
    pub fn poll<'a>(
        &mut self,
        receipts: impl Iterator<Item = &'a Receipt>,
        local: &mut Local,
        now: Nanos,
    ) -> Nanos {
        if let Some(next) = &self.next {
            let (mut some_hold, mut all_hold) = (false, true);
            for receipt in receipts {
                let holds = self.is_listed(next, receipt);
                (some_hold, all_hold) = (some_hold || holds, all_hold && holds);
            }
            let nobody_is_live = all_hold && !some_hold;
            let must_stop = self.stop_at.is_some_and(|at| now >= at || nobody_is_live);
            let overdue = must_stop || self.current.is_none() || now >= next.since + PATIENCE;
            if some_hold && (all_hold || overdue) {
                let next = self.next.take().map(|key| OwnKey { since: now, ..key });
                self.switch_to(next, local);
            } else if must_stop {
                self.switch_to(None, local);
            }
        }
        if let (Some(current), None) = (&self.current, &self.next) {
            let expires = current.since.saturating_add(local.link.rekey_every);
            if now < expires && current.sealer.next_pn() < ROLL_AT_PN {
                return expires;
            }
            self.roll(local, now);
        }
        let overdue = self.next.as_ref().map(|next| next.since + PATIENCE).filter(|&at| at > now);
        overdue.into_iter().chain(self.stop_at).min().unwrap_or(Nanos::MAX)
    }

    pub fn announcement(&self) -> Announcement {
        let announce = |key: &Option<OwnKey>, in_use| {
            let OwnKey { id, an, bytes, sealer, .. } = key.as_ref()?;
            Some(AnnouncedKey {
                id: *id,
                an: *an,
                in_use,
                next_pn: sealer.next_pn(),
                bytes: bytes.clone(),
            })
        };
        let mut keys = Vec::with_capacity(2);
        keys.extend(announce(&self.current, true).into_iter().chain(announce(&self.next, false)));
        Announcement { run: self.run, revoked_below: self.revoked_below, keys }
    }

    /// Whether the peer that sent this receipt can open what we seal.
    pub fn current_is_in(&self, receipt: &Receipt) -> bool {
        self.current.as_ref().is_some_and(|key| self.is_listed(key, receipt))
    }

    pub fn all_are_in(&self, receipt: &Receipt) -> bool {
        self.current.iter().chain(&self.next).all(|key| self.is_listed(key, receipt))
    }

    #[cfg(test)]
    pub fn sealer(&self) -> Option<&SendKey> {
        self.current.as_ref().map(|key| &*key.sealer)
    }

    fn is_listed(&self, key: &OwnKey, receipt: &Receipt) -> bool {
        receipt.run == self.run && receipt.ids.contains(&key.id)
    }

    fn switch_to(&mut self, key: Option<OwnKey>, local: &Local) {
        local.keyring.send_with(key.as_ref().map(|key| key.sealer.clone()));
        let revoked = self.stop_at.take().is_some();
        if revoked {
            self.revoked_below = self.last_id;
        }
        // The peers already hold the new key, so a routine change can wait for the next heartbeat.
        self.edition += u64::from(revoked || self.current.is_none());
        self.current = key;
    }
}
