//! A bounded table of conversations, with their timers. No call but [`Table::keys`] scans it.
//!
//! A conversation begins *tentative*: anyone can forge a first packet. When there are too many of
//! those, the two hosts that have the most lose their oldest, so a flood displaces only itself.
//! One that has proved itself is *settled*, and is never displaced.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use baywall_common::{Nanos, Port};
use foldhash::HashMap;

use super::{Packet, Unit};
use crate::policy::Transport;
use crate::stage::{Flow, NEVER};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The client's, then the server's.
    pub hosts: Hosts,
    pub ports: [u16; 2],
    /// Part of the key, so that a packet from the wrong side never reaches a conversation.
    pub client_port: Option<Port>,
    pub is_tcp: bool,
}

pub struct Table<T> {
    slots: HashMap<Key, Box<Slot<T>>>,
    timers: BTreeSet<(Nanos, Key)>,
    tentative: Shares,
    max_tentative: usize,
    /// How many are settled, for each two hosts that have any.
    settled: HashMap<Hosts, usize>,
}

type Hosts = [IpAddr; 2];

struct Slot<T> {
    value: T,
    /// Its entry in `timers`, unless this is [`NEVER`].
    due: Nanos,
    /// Its place among the tentative.
    ticket: Option<u64>,
}

/// The tentative conversations, by their hosts.
#[derive(Default)]
struct Shares {
    queues: HashMap<Hosts, BTreeMap<u64, Key>>,
    /// The length and first ticket of each queue. The last entry is the one to give way.
    ranks: BTreeSet<(usize, Reverse<u64>, Hosts)>,
    count: usize,
    tickets: u64,
}

impl Key {
    /// With the packet's sender as the client. `port` is where it came in.
    #[inline]
    pub fn of(packet: &Packet<'_>, unit: &Unit<'_>, port: Option<Port>) -> Key {
        Key {
            hosts: [packet.source, packet.destination],
            ports: [unit.source_port, unit.destination_port],
            client_port: port,
            is_tcp: packet.is_tcp(),
        }
    }

    pub fn flow(&self, passive: bool) -> Flow {
        Flow {
            client: SocketAddr::new(self.hosts[0], self.ports[0]),
            server: SocketAddr::new(self.hosts[1], self.ports[1]),
            transport: if self.is_tcp { Transport::Tcp } else { Transport::Udp },
            client_port: self.client_port,
            passive,
        }
    }

    /// With the roles exchanged.
    #[inline]
    pub fn reversed(mut self) -> Key {
        self.hosts.reverse();
        self.ports.reverse();
        Key { client_port: self.client_port.map(Port::other), ..self }
    }
}

/// In whole words: a derived hash would feed each address and port in apart, for every packet.
impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        let ports = u128::from(self.ports[0]) << 16 | u128::from(self.ports[1]);
        let [client, server] = self.hosts.map(|host| match host {
            IpAddr::V4(v4) => v4.to_bits().into(),
            IpAddr::V6(v6) => v6.to_bits(),
        });
        if self.hosts[0].is_ipv4() {
            state.write_u128(client << 64 | server << 32 | ports);
        } else {
            [client, server, ports].into_iter().for_each(|word| state.write_u128(word));
        }
    }
}

impl<T> Table<T> {
    pub const MAX_SETTLED: usize = 4096;
    /// Less than all, so that one client cannot shut the others out.
    pub const MAX_SETTLED_BETWEEN_HOSTS: usize = 2048;

    pub fn new(max_tentative: usize) -> Table<T> {
        Table {
            slots: HashMap::default(),
            timers: BTreeSet::new(),
            tentative: Shares::default(),
            max_tentative,
            settled: HashMap::default(),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, key: &Key) -> Option<&mut T> {
        self.slots.get_mut(key).map(|slot| &mut slot.value)
    }

    /// Adds a tentative conversation under a new key, and returns the one that it displaces.
    pub fn insert(&mut self, key: Key, value: T) -> Option<(Key, T)> {
        let is_full = self.tentative.count >= self.max_tentative;
        let victim = self.tentative.victim().filter(|_| is_full);
        let displaced = victim.and_then(|victim| Some((victim, self.remove(&victim)?)));
        let ticket = Some(self.tentative.add(key));
        self.slots.insert(key, Box::new(Slot { value, due: NEVER, ticket }));
        displaced
    }

    pub fn remove(&mut self, key: &Key) -> Option<T> {
        let slot = self.slots.remove(key)?;
        self.timers.remove(&(slot.due, *key));
        match slot.ticket {
            Some(ticket) => self.tentative.remove(key.hosts, ticket),
            None => release(&mut self.settled, key.hosts),
        }
        Some(slot.value)
    }

    /// Whether one more conversation between these hosts could settle.
    pub fn has_room(&self, key: &Key) -> bool {
        self.settled() < Self::MAX_SETTLED
            && self.settled.get(&key.hosts).is_none_or(|&n| n < Self::MAX_SETTLED_BETWEEN_HOSTS)
    }

    /// Has [`Table::next_due`] give this key no later than `due`. An earlier timer is left to run
    /// out for nothing, which costs less than moving it for every packet.
    ///
    /// A conversation that is to settle stays tentative while there is no room.
    pub fn update(&mut self, key: &Key, due: Nanos, is_proven: bool) {
        let Some(slot) = self.slots.get_mut(key) else { return };
        if due < slot.due {
            self.timers.remove(&(slot.due, *key));
            self.timers.insert((due, *key));
            slot.due = due;
        }
        if let Some(ticket) = slot.ticket.filter(|_| is_proven)
            && self.has_room(key)
        {
            self.tentative.remove(key.hosts, ticket);
            *self.settled.entry(key.hosts).or_default() += 1;
            self.slots.entry(*key).and_modify(|slot| slot.ticket = None);
        }
    }

    /// Lets `step` work on a conversation, then does [`Table::update`] with what it returns.
    #[inline]
    pub fn advance<E>(
        &mut self,
        key: &Key,
        step: impl FnOnce(&mut T) -> Result<(Nanos, bool), E>,
    ) -> Result<(), E> {
        let Some(slot) = self.slots.get_mut(key) else { return Ok(()) };
        let (due, is_proven) = step(&mut slot.value)?;
        // Most packets change neither, and so need no second look-up.
        if due < slot.due || is_proven && slot.ticket.is_some() {
            self.update(key, due, is_proven);
        }
        Ok(())
    }

    pub fn deadline(&self) -> Nanos {
        self.timers.first().map_or(NEVER, |(due, _)| *due)
    }

    /// Takes a timer that has run out. Its conversation has none until it is updated.
    pub fn next_due(&mut self, now: Nanos) -> Option<Key> {
        self.timers.first().filter(|(due, _)| *due <= now)?;
        let (_, key) = self.timers.pop_first()?;
        self.slots.get_mut(&key)?.due = NEVER;
        Some(key)
    }

    pub fn settled(&self) -> usize {
        self.slots.len() - self.tentative.count
    }

    pub fn count(&self) -> usize {
        self.slots.len()
    }

    /// Of every conversation with a timer, in an order that is the same on every run.
    pub fn keys(&self) -> Vec<Key> {
        self.timers.iter().map(|(_, key)| *key).collect()
    }
}

impl Shares {
    fn add(&mut self, key: Key) -> u64 {
        self.tickets += 1;
        self.count += 1;
        let ticket = self.tickets;
        self.change(key.hosts, |queue| queue.insert(ticket, key));
        ticket
    }

    fn remove(&mut self, hosts: Hosts, ticket: u64) {
        self.count -= 1;
        self.change(hosts, |queue| queue.remove(&ticket));
    }

    fn victim(&self) -> Option<Key> {
        let (_, Reverse(ticket), hosts) = self.ranks.last()?;
        self.queues.get(hosts)?.get(ticket).copied()
    }

    fn change(&mut self, hosts: Hosts, edit: impl FnOnce(&mut BTreeMap<u64, Key>) -> Option<Key>) {
        let rank = |queue: &BTreeMap<u64, Key>| {
            queue.first_key_value().map(|(ticket, _)| (queue.len(), Reverse(*ticket), hosts))
        };
        let queue = self.queues.entry(hosts).or_default();
        if let Some(before) = rank(queue) {
            self.ranks.remove(&before);
        }
        edit(queue);
        match rank(queue) {
            Some(after) => _ = self.ranks.insert(after),
            None => _ = self.queues.remove(&hosts),
        }
    }
}

fn release(settled: &mut HashMap<Hosts, usize>, hosts: Hosts) {
    if let Some(count @ 2..) = settled.remove(&hosts) {
        settled.insert(hosts, count - 1);
    }
}
