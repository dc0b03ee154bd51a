//! The thread that agrees keys with the peers on the outside LAN.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::Result;
use baywall_common::{Class, Reason};

use super::journal::Journal;
use crate::io::packet::PacketSocket;
use crate::io::thread::{Bell, prefer};
use crate::io::{privileges, sys};
use crate::keys::{Group, Output, PeerKeys, PeerStatus};
use crate::link::Keyring;
use crate::policy::Policy;
use crate::record::{Detail, Record};
use crate::stage::Setup;
use crate::wire::mac::Mac;

/// The frames read before timers get their turn.
const BATCH: usize = 256;
/// Room for a burst from every peer, beside a flood.
const SOCKET_BYTES: i32 = 4 << 20;

/// Dropping it stops the thread.
pub struct Agreement(Arc<Shared>);

struct Shared {
    group: Mutex<Group>,
    bell: Bell,
    is_stopped: AtomicBool,
}

impl Agreement {
    /// `probe_len` is the length of the longest sealed frame, if any are sealed.
    pub fn start(
        setup: &Setup,
        outside: u32,
        probe_len: Option<usize>,
        keyring: Arc<Keyring>,
        journal: &Journal,
    ) -> Result<Agreement> {
        // XDP passes nothing else to the host.
        let socket = PacketSocket::open(outside)?;
        sys::set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &SOCKET_BYTES)?;
        let (policy, keys) = on_lan(setup);
        let group = Group::new(&policy, keys, keyring, (setup.entropy)(), probe_len, sys::now());
        let shared = Arc::new(Shared {
            group: Mutex::new(group),
            bell: Bell::new()?,
            is_stopped: AtomicBool::new(false),
        });
        let (theirs, journal) = (shared.clone(), journal.clone());
        thread::Builder::new().name("keys".into()).spawn(move || {
            // Keys die without heartbeats, so busy workers must not crowd this thread out.
            prefer().ok();
            if let Err(error) = privileges::keep_only(&[]) {
                log::warn!("key agreement keeps its capabilities: {error}");
            }
            theirs.serve(&socket, &journal);
        })?;
        Ok(Agreement(shared))
    }

    pub fn reconfigure(&self, setup: &Setup, probe_len: Option<usize>) {
        let (policy, keys) = on_lan(setup);
        self.0.group().reconfigure(&policy, keys, probe_len, sys::now());
        self.0.bell.ring();
    }

    /// Whether keys are agreed with every peer, and how each stands.
    pub fn status(&self) -> (bool, Vec<PeerStatus>) {
        let group = self.0.group();
        let now = sys::now();
        (group.ready(now), group.status(now))
    }
}

impl Drop for Agreement {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
        self.0.bell.ring();
    }
}

impl Shared {
    fn group(&self) -> MutexGuard<'_, Group> {
        self.group.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, socket: &PacketSocket, journal: &Journal) {
        let mut waits = [self.bell.as_fd(), socket.as_fd()].map(sys::readable);
        let (mut record, mut output, mut buffer) =
            (Record::default(), Output::default(), vec![0; 1 << 16]);
        while !self.is_stopped.load(Relaxed) {
            let mut group = self.group();
            for _ in 0..BATCH {
                let Ok(Some(length)) = socket.receive(&mut buffer) else { break };
                receive(&mut group, &buffer[..length], &mut output, &mut record);
            }
            let now = sys::now();
            let deadline = group.poll(now, &mut output);
            drop(group);
            // What cannot be sent is repeated, and a peer that stays out of reach is reported.
            output.frames.drain(..).for_each(|frame| drop(socket.send(&frame)));
            for note in output.notes.drain(..) {
                record.note(note.event, now, || Detail::new(note.message).rule(note.peer));
            }
            let overflow = sys::packets_dropped(socket.as_fd());
            record.tally.class_mut(Class::Keys).denied += overflow;
            record.tally.count_denied(Reason::RingFull, overflow);
            journal.submit(&mut record);
            sys::poll(&mut waits, deadline.saturating_sub(sys::now()));
            if waits[0].revents != 0 {
                self.bell.silence();
            }
        }
    }
}

fn receive(group: &mut Group, frame: &[u8], output: &mut Output, record: &mut Record) {
    let now = sys::now();
    let Err(cause) = group.receive(frame, now, output) else {
        record.tally.class_mut(Class::Keys).allowed += 1;
        return;
    };
    record.tally.class_mut(Class::Keys).denied += 1;
    let source = frame.get(6..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default();
    record.deny(cause, now, || Detail::new(cause.meaning).source(Mac(source)));
}

/// The name, link settings, peers and keys that the group is to have.
fn on_lan(setup: &Setup) -> (Policy, Vec<PeerKeys>) {
    let Policy { name, link, peers, .. } = &setup.policy;
    let both = |index: usize| (peers[index].clone(), setup.keys[index].clone());
    let (peers, keys) = setup.policy.lan_peers().into_iter().map(both).unzip();
    (Policy { name: name.clone(), link: link.clone(), peers, ..Policy::empty() }, keys)
}
